"""The messages, their checks and their frames. docs/reference/messages.md describes them."""
