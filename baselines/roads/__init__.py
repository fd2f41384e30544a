"""One module per road, with its scripted policies (`rules`) and its highest reward (`ceiling`)."""
