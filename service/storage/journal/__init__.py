"""The append-only record of a run's input, from which the run can be made again."""
