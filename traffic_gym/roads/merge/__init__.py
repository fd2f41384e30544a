"""Merge: an on-ramp on an open lane. It is written with `traffic_gym.kit` and `simd`."""
