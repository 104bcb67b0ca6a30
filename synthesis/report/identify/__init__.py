"""The report of `identify`."""
