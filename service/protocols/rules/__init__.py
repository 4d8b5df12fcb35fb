"""The language of rules, and the default ones."""
