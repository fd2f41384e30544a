"""Policies outside the package's envs: as plain objects in SI units, and as ONNX files."""
