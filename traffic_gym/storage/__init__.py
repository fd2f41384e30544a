"""Reading and writing files: configs, recorded drives, run folders, tables and locks."""
