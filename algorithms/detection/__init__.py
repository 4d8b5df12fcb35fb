"""From a z map to active regions."""
