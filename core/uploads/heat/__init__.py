"""From a mesh, its regions and their materials to a model of heat conduction, in the ordinary form."""
