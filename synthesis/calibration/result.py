"""What `calibrate` returns."""

import dataclasses
import functools
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxplatoon.display import card
from jaxplatoon.errors import InputError
from jaxplatoon.files import write_text
from jaxplatoon.model.study import Study
from jaxplatoon.study.build.modules import build
from jaxplatoon.study.io.reader import PathLike, Source, as_document
from jaxplatoon.study.io.writer import study_text
from jaxplatoon.wording import counted, printable
from synthesis.calibration.follower import Follower
from synthesis.calibration.recording import RecordedPlatoon
from synthesis.calibration.study import BASE, fleet_study

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, repr=False)
class Calibrated:
    """A law and a verdict for each recorded follower. `study` is refused unless it is `ok`.

    Attributes:
        followers: from front to back. Each has a `verdict`, its `reasons`, a `string_gain` and
            `parameters`. An estimate has a `value`, a `low` and a `high`.
    """

    recording: RecordedPlatoon
    followers: list[Follower]
    changes: dict[str, Any]

    @property
    def ok(self) -> bool:
        """Whether some follower could be fitted, whatever its verdict."""
        return bool(self.fitted)

    @property
    def fitted(self) -> list[Follower]:
        """The followers that have a fit, and so are in the study."""
        return [each for each in self.followers if each.fit]

    @property
    def name(self) -> str:
        """That of the recording's file."""
        return Path(self.recording.name).stem

    @property
    def notes(self) -> list[str]:
        """What was understood of the file."""
        return self.recording.notes

    @property
    def verdict(self) -> str:
        """How many followers have each verdict."""
        if not self.ok:
            return "Not calibrated: no follower could be fitted"
        counts = Counter(each.verdict for each in self.followers)
        words = {"unstable": "string unstable", "stable": "string stable", "undecided": "undecided"}
        parts = [f"{counts[key]} {word}" for key, word in words.items() if counts[key]]
        return f"{counted(len(self.followers), 'follower')}: {', '.join(parts)}"

    @functools.cached_property
    def source(self) -> Source:
        """The study that `save` writes."""
        if not self.ok:
            raise InputError(repr(self))
        source = fleet_study(self.recording, self.fitted, self.changes)
        return dataclasses.replace(source, name=self.name, notes=(*self.notes, *source.notes))

    @property
    def study(self) -> Study:
        """The fitted followers behind the recorded leader, each as a group of `[[fleet]]`."""
        return build(self.source)

    def as_dict(self) -> dict[str, Any]:
        """A `status` of `ok` or `not_calibrated`, a `verdict`, and a list of `followers`.

        Each estimate of a follower has a 95% interval, as in `time_gap_interval`. With no fit it is
        `null` or absent.

        - `follower`, `name`, `verdict` and `reasons` say which it is, and what was decided.
        - `string_gain` is the peak gain, which lies at `peak_frequency` in rad/s, and holds at
          `mean_speed`.
        - `law` is the law that is kept, and `law_errors` has each law's weighted held-out error in
          m/s.
        - `time_gap`, `standstill_gap`, `lag` and `delay` come with `kp` and `kd`, or with
          `acceleration`, `deceleration` and `set_speed`.
        - `held_out_error`, `fitted_error` and `variation` are RMS values for the `speed` and the
          `gap`.
        - `seconds_used` and `seconds_left_out` account for the recording.
        """
        return {
            "status": "ok" if self.ok else "not_calibrated",
            "verdict": self.verdict,
            "followers": [each.as_dict() for each in self.followers],
        }

    def save(self, path: PathLike) -> None:
        """Writes the study, headed by each follower's verdict."""
        document = as_document(self.source.spec)
        lines = [
            f"Fitted to {self.recording.name}. A follower whose group is emptied, as with",
            f"--set 'fleet.1={{followers=[1]}}', becomes the CACC car of the preset `{BASE}`.",
            *(f"fleet.{k} is {each.name}. {each!r}" for k, each in enumerate(self.fitted, 1)),
        ]
        order = ["format", "platoon", "fleet", *(key for key in document if key != "leader")]
        ordered = {key: document[key] for key in order if key in document} | document
        write_text(Path(path), study_text(ordered, "\n".join(lines)))

    def plot(self, follower: int | None = None) -> "Figure":
        """The fitted frequency responses, or that follower's speed and gap, counting from 1."""
        from synthesis.calibration import plot  # matplotlib is slow to import

        if follower is None:
            return plot.plot_responses(self.followers)
        if follower not in range(1, len(self.followers) + 1):
            raise InputError(
                f"follower: should be from 1 to {len(self.followers)}, not {follower}."
            )
        return plot.plot_fit(self.followers[follower - 1])

    def __repr__(self) -> str:
        return printable("\n".join([self.verdict, *map(repr, self.followers)]))

    def _repr_html_(self) -> str:
        rows = [
            (each.number, each.name, each.verdict, *(each.string_gain or "–" * 3))
            for each in self.followers
        ]
        headings = ("Follower", "Name", "Verdict", "String gain", "95% interval, from", "to")
        reasons = [
            f"Follower {x.number}: {' '.join(x.reasons)}" for x in self.followers if x.reasons
        ]
        return card(self.verdict, headings, rows, reasons + self.notes)
