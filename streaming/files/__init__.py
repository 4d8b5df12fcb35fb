"""Reading text files and NIfTI images as people save them."""
