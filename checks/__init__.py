"""Checks that are too long, or need too much, for CI. The Makefile runs them."""
