"""The data folder and the formats of its files."""
