"""Ways to take reduced steps."""
