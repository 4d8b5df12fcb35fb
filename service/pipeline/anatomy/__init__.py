"""Anatomy beside a run: its files, and the work that is done on them in the background."""
