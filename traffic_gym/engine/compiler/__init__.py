"""Declaring kernels, and the helpers that they call."""
