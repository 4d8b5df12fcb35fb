"""Figures that say how good a run's data are, each at a fixed cost per volume."""
