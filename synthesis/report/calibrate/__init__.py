"""The report of `calibrate`."""
