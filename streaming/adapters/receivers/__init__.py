"""Servers for senders that sites already have."""
