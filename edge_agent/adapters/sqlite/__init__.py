"""`StateStore` in a folder."""
