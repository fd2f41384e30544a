"""Reading and writing files: configs, tables, atomic writes and locks."""
