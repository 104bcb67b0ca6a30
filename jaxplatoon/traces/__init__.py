"""Recorded speeds and attacks. `docs/traces.md` states the rules.

A file becomes rows of cells (`rows`), then a table with headings (`layout`). `series` picks
one vehicle's rows and their times, `columns` the speed, and `questions` gathers what is left
open. `timeline` mends the stamps, and `smoothing` calms a noisy speed.
"""

from jaxplatoon.traces.recording import Recording, read_recording
from jaxplatoon.traces.speed import SpeedTrace, read_speed_trace

__all__ = ["Recording", "SpeedTrace", "read_recording", "read_speed_trace"]
