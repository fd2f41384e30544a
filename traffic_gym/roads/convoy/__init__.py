"""Convoy and Freeway: IDM traffic behind a recorded drive, on one lane or several."""
