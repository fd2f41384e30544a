"""Episodes, with their seeds, horizon and saved states."""
