"""Limits that lie well above real use. Past one, the input is refused before any work starts."""

LARGEST = 1e9
"""The size of any number in a study."""
FOLLOWERS = 10_000
LINKS = 100_000
MODES = 64
ATTACKS = 64
EVENTS = 64
GROUPS = 64
STEPS = 20_000_000
"""Output samples, switches, noise samples, packets or solver steps in one run."""
STUDY_BYTES = 50_000_000
"""Room for a design that holds the longest trace."""
TRACE_BYTES = 100_000_000
TRACE_ROWS = 1_000_000
WORKBOOK_CELLS = 20_000_000
EXTENDS_DEPTH = 16
NESTING = 16
"""Tables and lists within each other, or parts of a dotted key."""
