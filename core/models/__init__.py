"""The one model form, plug-ins, and both at given parameters."""
