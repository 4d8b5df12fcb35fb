"""Contextual clustering, and the calibration that makes its maps safe to watch."""
