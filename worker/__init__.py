"""The Redis store, the RQ tasks and the supervised worker. Internal."""
