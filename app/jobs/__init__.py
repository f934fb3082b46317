"""Admitting jobs, waiting for them, and reading what they have stored."""
