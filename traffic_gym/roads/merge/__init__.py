"""Merge: an on-ramp on an open lane. An example of a road built on `traffic_gym.kit` and `simd`."""
