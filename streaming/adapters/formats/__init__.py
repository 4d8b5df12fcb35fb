"""File formats. Each reader turns a file into pieces of volumes."""
