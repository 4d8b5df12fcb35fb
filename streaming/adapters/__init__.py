"""From what scanners export or send, to our messages. docs/guides/scanners.md has the methods."""
