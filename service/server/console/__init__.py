"""The console: plain ES modules and canvas, served as they are."""
