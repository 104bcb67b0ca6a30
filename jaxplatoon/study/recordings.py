"""The files that a study names. Their samples move into the study, which then stands alone."""

from pathlib import Path

from jaxplatoon.study.document import Document
from jaxplatoon.study.scenario_schema import AttackSpec, LeaderSpec, TraceSpec
from jaxplatoon.study.schema import StudySpec
from jaxplatoon.study.traces import read_recording, read_speed_trace


def anchor_files(document: Document, folder: Path) -> Document:
    """Makes each `file` relative to the study that names it, before studies are merged."""
    tune = document.get("tune")
    groups = [[document.get("leader")], document.get("attacks")]
    groups.append(tune.get("leaders") if isinstance(tune, dict) else None)
    for group in groups:
        for table in group if isinstance(group, list) else []:
            if isinstance(table, dict) and isinstance(table.get("file"), str):
                table["file"] = str(folder / table["file"])
    return document


def inline_recordings(spec: StudySpec) -> tuple[StudySpec, list[str]]:
    """The study with every file read, and what was understood of each."""
    notes: list[str] = []

    def inline_leader(leader: LeaderSpec) -> LeaderSpec:
        if leader.kind != "trace" or leader.file is None:
            return leader
        trace = read_speed_trace(
            Path(leader.file),
            column=leader.column,
            time_column=leader.time_column,
            unit=leader.unit,
            time_unit=leader.time_unit,
            smoothing=leader.smoothing,
        )
        notes.extend(trace.notes)
        return TraceSpec.model_construct(kind="trace", time=trace.time, speed=trace.speed)

    def inline_attack(attack: AttackSpec) -> AttackSpec:
        if attack.kind != "recorded" or attack.file is None:
            return attack
        recording = read_recording(Path(attack.file), time_unit=attack.time_unit)
        notes.extend(recording.notes)
        samples = {"time": recording.time, "columns": recording.columns}
        return attack.model_copy(update={"file": None, "time_unit": None, **samples})

    leaders = spec.tune.leaders and [inline_leader(leader) for leader in spec.tune.leaders]
    inlined = {
        "leader": inline_leader(spec.leader),
        "attacks": [inline_attack(attack) for attack in spec.attacks],
        "tune": spec.tune.model_copy(update={"leaders": leaders}),
    }
    return spec.model_copy(update=inlined), notes
