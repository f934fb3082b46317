"""From full-order runs to a ROM."""
