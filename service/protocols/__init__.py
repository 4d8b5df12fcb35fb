"""Protocols: what a run is to be analysed for, and how."""
