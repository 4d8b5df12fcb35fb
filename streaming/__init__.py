"""How volumes and results travel."""
