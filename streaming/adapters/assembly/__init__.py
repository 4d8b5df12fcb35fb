"""From slices that come in any order to whole volumes, for every adapter."""
