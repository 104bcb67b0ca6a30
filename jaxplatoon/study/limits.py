"""Limits that lie well above real use. Past one, the input is refused before any work starts."""

FOLLOWERS = 10_000
LINKS = 100_000
MODES = 64
ATTACKS = 64
STEPS = 20_000_000
"""Output samples, switches, noise samples, packets or solver steps in one run."""
STUDY_BYTES = 20_000_000
TRACE_BYTES = 200_000_000
EXTENDS_DEPTH = 16
