"""Estimates of a ROM's error, and of the time scheme's."""
