"""OutputSupport for matrix files and input tables, told apart by content."""
