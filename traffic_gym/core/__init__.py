"""What everything else stands on: errors, limits, typed settings and the array type."""
