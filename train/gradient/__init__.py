"""Training through the road's own gradient."""
