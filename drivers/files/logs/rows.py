"""Choose the rows of a pattern log that belong to one measurement, and report those left out."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from trtc_hw.arrays import FloatArray
from trtc_hw.drivers.files.logs.layout import find_column, option_value
from trtc_hw.drivers.files.logs.traces import is_reading
from trtc_hw.drivers.files.parsing.columns import PHASE_UNITS, unit_of, words
from trtc_hw.drivers.files.parsing.numerals import parse_reals
from trtc_hw.drivers.files.parsing.table import Table
from trtc_hw.drivers.files.parsing.text import LineError, listed, quoted
from trtc_hw.errors import InputError

# A positioner's readout jitters by this much while it stands still.
ANGLE_JITTER_DEG = 0.25
_POSITION_JITTER = 1e-3  # relative

_MAY_BE_PATTERN = re.compile(r"(?i)[\W\d_a-fx]+")
_ANGLE_WORDS = {"angle", "ang", "azimuth", "az", "azi", "elevation", "el", "elev", "theta", "phi"}
_ANGLE_WORDS |= {"turntable", "rotation", "rotator", "tilt", "yaw", "horizontal", "vertical"}
_PLACE_WORDS = {"x", "y", "z", "distance", "dist", "position", "pos", "height", "location"}
_PLACE_WORDS |= {"cm", "mm", "polarisation", "polarization", "pol"}
# With one of these, the name describes the pattern, the instrument or the room.
_NOT_GEOMETRY = {"steer", "steering", "target", "beam", "codebook", "design", "phase", "marker"}
_NOT_GEOMETRY |= {"temp", "temperature", "celsius", "c", "time"}
_SOURCE_WORDS = {"tx", "source", "generator", "attenuation"}
_NO_SETTING = {"time", "date", "timestamp", "temp", "temperature", "note", "notes", "comment"}
_NO_SETTING |= {"steer", "steering", "remark", "remarks", "repeat", "freq", "frequency", "marker"}
_USER_NAMES = (["user"], ["rx"], ["receiver"], ["parameter"])


def select_rows(table: Table, conditions: Sequence[str]) -> tuple[Table, list[int], list[str]]:
    """Apply each --where. Return the rows kept, the columns tested, and notes."""
    columns, total = [], len(table.rows)
    for condition in map(str, conditions):
        name, equals, wanted = condition.rpartition("=")
        if not equals:
            raise InputError(f"--where takes COLUMN=VALUE or COLUMN=LOW..HIGH, not {condition!r}")
        column = find_column(table, name, "--where")
        cells = table.cells(column)
        matching = {cell for cell in set(cells) if _meets(cell, wanted.strip())}
        if not matching:
            raise InputError(
                f"no row meets --where {condition!r}; column {table.title(column)} has "
                f"{listed([quoted(cell) for cell in dict.fromkeys(cells)], 8)}"
            )
        table = table.select(row for row, cell in enumerate(cells) if cell in matching)
        columns.append(column)
    if not conditions:
        return table, columns, []
    note = (
        f"{len(table.rows):,} of the log's {total:,} rows have {' and '.join(conditions)}; "
        f"the other {total - len(table.rows):,} were left out."
    )
    return table, columns, [note]


def _meets(cell: str, wanted: str) -> bool:
    low, dots, high = wanted.partition("..")
    value, ends = _real(cell), [_real(low), _real(high if dots else low)]
    if value is None or ends[0] is None or ends[1] is None:
        return cell.casefold() == wanted.casefold()
    return ends[0] <= value <= ends[1]


def _real(cell: str) -> float | None:
    try:
        return parse_reals([re.sub(r"\s*(\u00b0|deg)$", "", cell)])[0]
    except InputError:
        return None


def column_values(table: Table, column: int) -> FloatArray | None:
    """A column's numbers, or None if any cell is not a real number."""
    values = {cell: _real(cell) for cell in set(table.cells(column))}
    return None if None in values.values() else np.array([values[c] for c in table.cells(column)])


def drop_unreadable(
    table: Table, patterns: Sequence[int], numbers: Sequence[int], files: Sequence[int]
) -> tuple[Table, list[str]]:
    """Leave out the rows that lack a pattern, a measured number or a file's name in its column."""
    is_whole = [
        all(_MAY_BE_PATTERN.fullmatch(row[column]) for column in patterns)
        and all(is_reading(row[column]) for column in numbers)
        and all(row[column] for column in files)
        for row in table.rows
    ]
    lost = [line for line, whole in zip(table.lines, is_whole, strict=True) if not whole]
    if len(lost) == len(is_whole):
        raise LineError(lost[0], "no row has both a pattern and its readings")
    note = f"{len(lost):,} unreadable row(s) were left out: {lines_text(lost)}."
    return table.select(np.flatnonzero(is_whole)), [note] * bool(lost)


def lines_text(lines: Sequence[int]) -> str:
    return f"line{'s' * (len(lines) > 1)} {listed([str(line) for line in lines])}"


def check_one_setup(table: Table, columns: Sequence[int], angles: Sequence[int]) -> None:
    """Refuse rows of several users or geometries, going by the unused `columns`.

    `angles` are columns whose values show that they hold directions, even if named as phases.
    """
    for column in columns:
        cells = Counter(table.cells(column))
        if words(table.names[column]) in _USER_NAMES and len(cells) > 1:
            raise LineError(
                table.header_line,
                f"column {table.title(column)} mixes users in the rows; fit one at a time with "
                f'--where "{option_value(table, column)}={next(iter(cells))}", or give each user '
                "its own columns, as in left_re,left_im,right_re,right_im",
            )
    phases = [column for column in angles if "phase" in words(table.names[column])]
    geometry = [c for c in columns if c in phases or names_geometry(table.names[c])]
    changing = {c: found for c in geometry if len(found := _positions(table, c)) > 1}
    if not changing:
        return
    facts = []
    for column, positions in list(changing.items())[:4]:
        counts = [f"{value} in {len(rows):,} row(s)" for value, rows in positions.items()]
        facts.append(f"column {table.title(column)} is {listed(counts, 4)}")
    choices, kept = [], set(range(len(table.rows)))
    for column, positions in changing.items():
        value = max(positions, key=lambda value: len(kept & positions[value]))
        if not kept <= positions[value]:
            choices.append(f'--where "{option_value(table, column)}={value}"')
            kept &= positions[value]
    ignores = " ".join(f'--ignore-column "{option_value(table, column)}"' for column in changing)
    raise InputError(
        f"the geometry changes within the log, so its rows are of different channels: "
        f"{'; '.join(facts)}. Choose the rows of one geometry, as with {' '.join(choices)}. "
        f"If nothing moved, give {ignores}"
    )


def names_geometry(name: str) -> bool:
    found = {word.rstrip("0123456789") for word in words(name)}
    is_place = bool(found & _PLACE_WORDS) or ("m" in found and len(found) > 1)
    return (_names_angle(name) or is_place) and not found & _NOT_GEOMETRY


def _names_angle(name: str) -> bool:
    return unit_of(name) in PHASE_UNITS or bool(_ANGLE_WORDS & set(words(name)))


def _positions(table: Table, column: int) -> dict[str, set[int]]:
    """Group the rows by a column's value, allowing for jitter. Each key is a value for --where."""
    cells, name = table.cells(column), table.names[column]
    # Some logs give a position only on the row where it changes, and leave the rest empty.
    filled = [row for row, cell in enumerate(cells) if cell]
    values = column_values(table.select(filled), column)
    positions: dict[str, set[int]] = {}
    if values is None or not filled:
        for row in filled:
            positions.setdefault(cells[row].casefold(), set()).add(row)
        return positions
    jitter = _POSITION_JITTER * np.abs(values).max()
    if _names_angle(name):
        jitter = math.radians(ANGLE_JITTER_DEG) if unit_of(name) == "rad" else ANGLE_JITTER_DEG
    groups: list[list[int]] = []
    for index in np.argsort(values, kind="stable").tolist():
        if not groups or values[index] - values[groups[-1][0]] > jitter:
            groups.append([])
        groups[-1].append(index)
    for group in groups:
        ends = dict.fromkeys(
            repr(float(values[i])).removesuffix(".0") for i in (group[0], group[-1])
        )
        positions["..".join(ends)] = {filled[index] for index in group}
    return positions


def notes_on_unused(table: Table, columns: Sequence[int], checked: Sequence[int]) -> Iterator[str]:
    """Name the unused `columns`, and those of the `checked` ones that may record a change."""
    filled = [column for column in columns if any(table.cells(column))]
    if filled:
        names = listed([table.title(column) for column in filled], 24)
        yield f"These columns of the log were ignored: {names}."
    checked = sorted({*checked} & {*filled})
    stepping = [table.title(c) for c in checked if _is_changing_setting(table, c)]
    if stepping:
        yield (
            f"The value of {listed(stepping)} changes within the log. If that is a change of the "
            "geometry or the source's power, choose the rows with --where."
        )


def _is_changing_setting(table: Table, column: int) -> bool:
    """Whether a column is a source's setting that changes, or takes only a few values."""
    count, found = len(set(table.cells(column))), set(words(table.names[column]))
    if names_geometry(table.names[column]) or found & _NO_SETTING:
        return False
    return count > 1 and (bool(found & _SOURCE_WORDS) or count <= len(table.rows) / 10)
