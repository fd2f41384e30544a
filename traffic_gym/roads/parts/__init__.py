"""Models and counters that roads share. Roads import these, and never each other."""
