"""Linear solvers, Newton's method, orthogonalisation and POD."""
