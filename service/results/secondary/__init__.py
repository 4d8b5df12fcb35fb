"""Analyses of a run's snapshot beside its maps. They decide nothing."""
