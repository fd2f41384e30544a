"""Small networks in NumPy: their files, inputs, layers and optimiser."""
