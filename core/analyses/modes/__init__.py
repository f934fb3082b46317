"""A model's slowest modes: natural frequencies, damping, time constants and shapes."""
