"""Reduced spaces, and the engines that step in them."""
