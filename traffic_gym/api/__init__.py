"""What users call: the functions at the top of the package."""
