"""Each road's scripted `rules` and its reward `ceiling`, in a module named like its folder."""
