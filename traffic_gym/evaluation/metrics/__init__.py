"""What is measured of an episode while it is played, beyond its rewards."""
