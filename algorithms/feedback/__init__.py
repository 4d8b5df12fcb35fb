"""Turning a signal into feedback for the subject, causally."""
