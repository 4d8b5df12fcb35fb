"""Anatomical images: registration, and labelling by fuzzy templates. See docs/guides/anatomy.md."""
