"""Building tasks from names and fields, and copying them."""
