"""Bases with a model projected on them, and the samples of its terms."""
