"""Telling a volume's condition from its pattern of activity."""
