"""Speed measurements: ``python -m benchmarks BOLD EVENTS``, on an otherwise idle machine."""
