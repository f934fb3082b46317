"""What operations cost, in nominal nanoseconds.

Choices are made from these counts and never from the clock, so a request always gives the same
result. The constants were fitted on one core of a server Xeon; only their ratios matter.
"""

CALL = 1_500.0  # one NumPy call on small arrays
ENTRY = 0.9  # one entry of a sparse matrix, or of a dense one that is streamed from memory
VECTOR_ENTRY = 0.6  # one entry of one vector operation
LU_ENTRY = 1.4  # one entry of sparse LU factors, in a solve
FLOP = 0.03  # in a matrix-matrix product


def product(rows: int, inner: int, columns: int) -> float:
    """A dense product, which is bound by memory when one side is thin."""
    streamed = rows * inner + inner * columns + rows * columns
    return CALL + 2 * FLOP * rows * inner * columns + 0.6 * ENTRY * streamed


def dense_factorisation(size: int) -> float:
    return 10 * CALL + 6.0 * size**2 + 2 * FLOP * size**3
