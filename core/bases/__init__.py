"""Where basis vectors come from: Krylov blocks and solved residuals."""
