"""From the named arrays of an upload to a model."""
