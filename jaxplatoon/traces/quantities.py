"""Cells that carry their unit, such as `12 m/s`. The unit moves to the column's heading."""

from collections import Counter
from collections.abc import Sequence

from jaxplatoon.traces import cells, headings
from jaxplatoon.traces.rows import Row, spread

_DIMENSIONS = (
    (headings.speed_unit, headings.SPEED_UNITS),
    (headings.time_unit, headings.TIME_UNITS),
)


def lift_units(names: Sequence[str], rows: Sequence[Row]) -> list[str]:
    """Leaves bare numbers in `rows`, and returns the headings with their units."""
    sample = spread(rows, 2000)
    return [
        _lift(name, column, rows) if any(cells.quantity(r.cell(column)) for r in sample) else name
        for column, name in enumerate(names)
    ]


def _lift(name: str, column: int, rows: Sequence[Row]) -> str:
    carriers = [(row, parts) for row in rows if (parts := cells.quantity(row.cell(column)))]
    units = Counter(unit for _, (_, unit) in carriers)
    usual = units.most_common(1)[0][0]
    factors, stated = {usual: 1.0}, headings.plain(name).endswith(" " + headings.plain(usual))
    for unit_of, sizes in _DIMENSIONS:
        found = {unit: known for unit in units if (known := unit_of(unit))}
        if usual in found:
            target, stated = unit_of(name) or found[usual], unit_of(name) is not None
            factors = {unit: sizes[known] / sizes[target] for unit, known in found.items()}
    bare = cells.numbers([row.cell(column) for row in rows])
    mixed = len(factors) < len(units) or (
        not stated and len(set(factors.values())) > 1 and bool((abs(bare) > 0).any())
    )
    if mixed:  # several signals share the column, or a bare number's unit is in doubt
        return name
    values = cells.numbers([number for _, (number, _) in carriers]).tolist()
    for (row, (number, unit)), value in zip(carriers, values, strict=True):
        row.cells[column] = number if factors[unit] == 1 else repr(value * factors[unit])
    return name if stated else f"{name} ({usual})".lstrip()
