"""Freeway's lane changes: a car's neighbours in other lanes, MOBIL, and the order of the cars."""
