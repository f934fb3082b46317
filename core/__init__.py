"""The numerics and the request specs. Internal: nothing here knows Redis or HTTP."""
