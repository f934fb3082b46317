"""The mesh that may come with an upload. It serves only to show states; no job computes with it."""
