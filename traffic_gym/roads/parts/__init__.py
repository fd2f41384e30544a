"""Models and counters that roads share. A road may import these, but no other road."""
