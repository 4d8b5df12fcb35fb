"""Trying a protocol's rules after each volume."""
