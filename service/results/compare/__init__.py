"""Repeated runs of one subject, side by side."""
