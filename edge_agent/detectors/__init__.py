"""A file or folder for each method, with its settings. `base` is the seam."""
