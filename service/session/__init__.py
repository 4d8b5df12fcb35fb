"""Which run each message belongs to, and each run's life from its first volume to its folder."""
