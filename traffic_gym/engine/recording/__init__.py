"""Traces and detectors."""
