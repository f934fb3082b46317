"""Vector-space sieving and online basis compression (Etter and Carlberg)."""
