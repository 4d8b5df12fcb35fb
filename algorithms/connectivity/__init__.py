"""Measures among regions' time courses, ``series[volume, region]``, with NaN in any gap."""
