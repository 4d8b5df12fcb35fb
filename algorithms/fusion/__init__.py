"""Joining fMRI with other kinds of measurement (Salli 2002, chapter 5)."""
