"""A reader for each kind of timing file. docs/reference/input-files.md describes them."""
