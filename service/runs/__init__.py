"""A run's life: from its first message to its folder."""
