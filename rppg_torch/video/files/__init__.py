"""Video files: their containers, and decoding them in software or on a GPU."""
