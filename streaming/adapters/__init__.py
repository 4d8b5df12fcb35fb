"""From what scanners export or send, to our messages. docs/scanners.md has the methods."""
