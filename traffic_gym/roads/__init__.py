"""Physics: the jitted lattices and their noise. Nothing here knows about Gymnasium."""
