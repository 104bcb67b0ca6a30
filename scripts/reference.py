"""Writes the reference pages of the manual from the code. A test holds the files to it.

.venv/bin/python -m scripts.reference
"""

import ast
import inspect
import itertools
import pkgutil
import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, get_args

import typer

from jaxplatoon.limits import LARGEST
from jaxplatoon.rollout import metrics
from jaxplatoon.study.io.writer import inline_text
from jaxplatoon.study.schema import events, links, onboard, plant, scenario, tables, tuning
from jaxplatoon.study.schema.fields import Table
from synthesis.calibration.settings import PlatoonLogSpec
from synthesis.certificates.checker.rules import RULES
from synthesis.cli.app import app
from synthesis.identification.settings import LogSpec

FOLDER = Path(__file__).parents[1] / "docs" / "reference"
NOTE = "<!-- `python -m scripts.reference` writes this page from the code. -->"


def _kinds(heading: str, union: Any) -> dict[str, type[Table]]:
    kinds = get_args(get_args(union)[0])
    return {
        f'{heading}, `kind = "{get_args(x.model_fields["kind"].annotation)[0]}"`': x for x in kinds
    }


TABLES: dict[str, type[Table]] = {
    "`[platoon]`": plant.PlatoonSpec,
    "`[vehicles]`": plant.VehiclesSpec,
    "`[road]`": plant.RoadSpec,
    "`[switching]`": plant.SwitchingSpec,
    "`[switching.dwell]`": plant.RandomDwellSpec,
    "`[controller]`": onboard.ControllerSpec,
    "`[observer]`": onboard.ObserverSpec,
    "`[[observer.modes]]`": onboard.ObserverModeSpec,
    "`[initial]`": plant.InitialSpec,
    **_kinds("`[leader]`", scenario.LeaderSpec),
    "`[[fleet]]`": tables.GroupSpec,
    **_kinds("`[[events]]`", events.EventSpec),
    **_kinds("`[[attacks]]`", scenario.AttackSpec),
    "`[noise]`": links.NoiseSpec,
    "`[radio]`": links.RadioSpec,
    "`[[radio.outages]]`": links.OutageSpec,
    "`[sensor]`": onboard.SensorSpec,
    "`[safety]`": onboard.SafetySpec,
    "`[monitor]`": onboard.MonitorSpec,
    "`[fallback]`": onboard.FallbackSpec,
    "`[[metrics]]`": tables.MetricSpec,
    "`[uncertainty]`": plant.UncertaintySpec,
    "`[certify]`": tables.CertifySpec,
    "`[standards]`": events.StandardsSpec,
    "`[run]`": tables.RunSpec,
    "`[vary]`": tuning.Distribution,
    "`[tune]`": tuning.TuneSpec,
    "`[tune.budget]`": tuning.BudgetSpec,
    "`[tune.weights]`": tuning.WeightsSpec,
    "`[tune.attacks]`": tuning.TrainingAttacksSpec,
    "`log` of `identify`": LogSpec,
    "`log` of `calibrate`": PlatoonLogSpec,
}
FILES = {
    "`trajectory.npz`": "jaxplatoon.columns:exported_arrays",
    "`metrics.json` of `simulate` and `compare`": "synthesis.outcome:Outcome.as_dict",
    "`certificate.json`": "synthesis.certificates.checker.certificate:Certificate.save",
    "`design.mat`": "synthesis.report.certify.design:write_design_mat",
    "`metrics.json` of `tune`": "synthesis.report.tune.summary:tuning_record",
    "`tradeoffs.csv`": "synthesis.tuning.trade_offs:TradeOffs.rows",
    "`samples.csv`": "synthesis.sweeps.result:Sweep.columns",
    "`metrics.json` of `sweep`": "synthesis.report.sweep.page:sweep_record",
    "`scorecard.csv` of `assess`": "synthesis.attacks.scorecard:Scorecard.rows",
    "`metrics.json` of `attack`": "synthesis.report.attack.page:attack_record",
    "`metrics.json` of `identify`": "synthesis.identification.result:Identified.as_dict",
    "`metrics.json` of `calibrate`": "synthesis.calibration.result:Calibrated.as_dict",
    "`metrics.json` of `reproduce`": "synthesis.paper.printed:Reproduction.as_dict",
}
"""The docstring of the function that makes each file describes it."""


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    cells = ([" ".join(cell.split()).replace("|", r"\|") for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def _field_docstrings(table: type[Table]) -> dict[str, str]:
    found = {}
    for each in (x for x in reversed(table.__mro__) if issubclass(x, Table)):
        body = ast.parse(textwrap.dedent(inspect.getsource(each))).body[0].body  # pyright: ignore
        for field, after in itertools.pairwise(body):
            if isinstance(field, ast.AnnAssign) and isinstance(after, ast.Expr):
                found[ast.unparse(field.target)] = ast.literal_eval(after.value)
    return found


def _allowed(schema: dict[str, Any]) -> Iterator[str]:
    """The words and the bounds of a value, or of a list's entries."""
    for each in (*schema.get("anyOf", []), *schema.get("oneOf", [])):
        yield from _allowed(each)
    if isinstance(schema.get("items"), dict):
        yield from _allowed(schema["items"])
    words = schema.get("enum", [schema["const"]] if "const" in schema else [])
    yield from (f"`{word}`" for word in words)
    signs = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
    for key, sign in signs.items():
        if abs(schema.get(key, LARGEST)) < LARGEST:
            yield f"{sign} {schema[key]:g}"


def _keys(table: type[Table]) -> Iterator[list[str]]:
    meanings, schemas = _field_docstrings(table), table.model_json_schema()["properties"]
    for name, field in table.model_fields.items():
        if name == "kind":
            continue
        is_shown = not (field.default is None or isinstance(field.default, Table))
        default = "required" if field.is_required() else ""
        default = default or (f"`{inline_text(field.default)}`" if is_shown else "")
        allowed = ", ".join(dict.fromkeys(_allowed(schemas[name])))
        yield [f"`{name}`", default, allowed, meanings[name]]


def keys_page() -> list[str]:
    parts = [
        "# Keys",
        "These are the keys of a [study file](../study.md), and the settings of logs.",
    ]
    for heading, table in TABLES.items():
        parts += [f"## {heading}", inspect.cleandoc(table.__doc__ or "")]
        if rows := list(_keys(table)):
            parts.append(_table(["Key", "Default", "Allowed", "Meaning"], rows))
    return parts


def flags_page() -> list[str]:
    def row(each: Any) -> list[str]:
        if each.param_type_name == "argument":
            return [f"`{each.metavar or each.name.upper()}`", each.help or ""]
        return [f"`{each.opts[0]} {each.metavar or ''}".strip() + "`", each.help or ""]

    parts = ["# Flags", "[Commands](../commands.md) says what the commands have in common."]
    for name, command in typer.main.get_command(app).commands.items():  # pyright: ignore
        rows = [row(each) for each in command.params if not each.hidden]
        parts += [f"## {name}", command.help, _table(["Argument", "Meaning"], rows)]
    return parts


def outputs_page() -> list[str]:
    every = [*map(type, metrics.BUILT_IN.values()), metrics.Energy, metrics.Throughput]
    rows = [[f"`{x.name}`", x.unit, x.__doc__ or ""] for x in every]
    parts = [
        "# Metrics and files",
        "Units are SI. JSON files are strict, so a value that is not finite is `null`. In CSV "
        "files "
        "it is an empty field, and text that a spreadsheet would run as a formula gets a leading "
        "`'`.",
        "## Metrics",
        "Means are over the output samples. Extrema and collisions are those of the motion, "
        "whatever "
        "`run.output_step` is. [The model](../model.md#errors) defines the errors.",
        _table(["Name", "Unit", "Meaning"], rows),
    ]
    for heading, name in FILES.items():
        text = inspect.getdoc(pkgutil.resolve_name(name)) or ""
        parts += [f"## {heading}", re.sub(r"\n  +", " ", text)]
    return parts


def claims_page() -> list[str]:
    rows = [[f"`{name}`", f"{rule.statement}.", str(rule.since)] for name, rule in RULES.items()]
    return [
        "# Claims",
        "D is the bound on the rate of the false data on each link. A bound *from rest* needs a "
        "start "
        "at equilibrium, and an attack that starts from zero.",
        _table(["Claim", "What holds if it is proved", "Since format"], rows),
        "## Values",
        re.sub(r"\n  +", " ", inspect.getdoc(pkgutil.resolve_name(_VALUES)) or ""),
    ]


_VALUES = "synthesis.certificates.checker.reasons"


def pages() -> dict[str, str]:
    made = {"keys": keys_page, "flags": flags_page, "outputs": outputs_page, "claims": claims_page}
    return {f"{name}.md": "\n\n".join([NOTE, *page()]) + "\n" for name, page in made.items()}


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for file, text in pages().items():
        (FOLDER / file).write_text(text, "utf-8")
