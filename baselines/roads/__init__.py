"""The scripted rules of each road, in a module named like the road's folder."""
