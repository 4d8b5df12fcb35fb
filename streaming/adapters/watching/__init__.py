"""Watching the folder that a scanner exports to."""
