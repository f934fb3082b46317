"""The HTTP front end. Internal, apart from its routes. It never runs a simulation."""
