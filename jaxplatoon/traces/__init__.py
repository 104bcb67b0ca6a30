"""Recorded speeds and attacks. `docs/traces.md` gives an outline.

`opening` gives any file or folder as named, timed `signals`. Text becomes rows of cells (`rows`),
then a table with headings (`layout`); `formats` has the other kinds of file. In a table, `series`
picks one vehicle's rows and their times. `columns` chooses the speed and `grade` the road's, while
`questions` gathers what is left open. `timeline` mends the stamps, and `smoothing` calms a speed.
"""

from jaxplatoon.traces.recording import Recording, read_recording
from jaxplatoon.traces.speed import SpeedTrace, read_speed_trace

__all__ = ["Recording", "SpeedTrace", "read_recording", "read_speed_trace"]
