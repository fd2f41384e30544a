"""Reading a recorded drive from a CSV file, as people save them."""
