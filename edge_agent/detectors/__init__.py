"""One file a method, each a thin layer over the core."""
