"""Freeway's lane changes by MOBIL, and the search for neighbours in other lanes."""
