"""Plots of jobs and studies. Loading matplotlib is slow, so import its modules only to draw."""
