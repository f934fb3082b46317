"""The mesh that may come with an upload. States are drawn on it, and `heat` builds a model from it."""
