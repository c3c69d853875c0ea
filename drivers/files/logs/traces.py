"""Reduce a spectrum analyser's trace that a log keeps in one cell to one reading."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from trtc_hw.arrays import FloatArray
from trtc_hw.drivers.files.parsing.columns import DB_UNITS, ColumnGroup
from trtc_hw.drivers.files.parsing.numerals import check_measured, is_measured, parse_reals
from trtc_hw.drivers.files.parsing.table import Table
from trtc_hw.drivers.files.parsing.text import LineError, on_line
from trtc_hw.errors import InputError

_FLAT_DB = 3.0  # A trace whose peak is this near its median has no tone: its span is zero.
# Without brackets, only decimal points tell a list from a number with thousands separators.
_BARE_LIST = re.compile(r"[-+]?\d+\.[\de+-]+([,;\s]+[-+]?\d+\.[\de+-]+){2,}", re.IGNORECASE)


def points_in(cell: str) -> list[str] | None:
    """The entries of a list as Python, MATLAB or an instrument writes it; None for other cells."""
    if cell[:1] + cell[-1:] == "[]" or _BARE_LIST.fullmatch(cell):
        return re.findall(r"[^\s,;\[\]']+", re.sub(r"np\.float\d\d\(|\)", "", cell)) or None
    return None


def is_reading(cell: str) -> bool:
    return all(map(is_measured, points_in(cell) or [cell]))


def with_traces_reduced(
    table: Table, groups: Sequence[ColumnGroup], point: int | None
) -> tuple[Table, list[str]]:
    """Replace each trace by its `point` (from 0), or else by its mean power or its peak."""
    notes = []
    for unit, column in (pair for _, units in groups for pair in units.items()):
        if unit is None or points_in(table.rows[0][column]) is None:
            continue
        traces = _traces(table, column)
        if point is not None:
            if not 0 <= point < traces.shape[1]:
                raise InputError(f"--trace-point must be from 0 to {traces.shape[1] - 1}")
            values, what = traces[:, point], f"Point {point} of each was read."
        elif any(len(units) > 1 and column in units.values() for _, units in groups):
            raise InputError(
                f"column {table.title(column)} holds sweeps of {traces.shape[1]:,} points; choose "
                "one, from 0, with --trace-point"
            )
        else:
            values, what = _level(traces, unit)
        rows = zip(table.rows, values.tolist(), strict=True)
        table = replace(table, rows=[[*r[:column], repr(v), *r[column + 1 :]] for r, v in rows])
        size = f"{traces.shape[1]:,} point(s)"
        notes.append(f"Column {table.title(column)} holds traces of {size}. {what}")
    if point is not None and not notes:
        raise InputError("no reading is a list of numbers; leave out --trace-point")
    return table, notes


def _traces(table: Table, column: int) -> FloatArray:
    traces: list[FloatArray] = []
    for line, cell in zip(table.lines, table.cells(column), strict=True):
        points = points_in(cell) or [cell]
        if "..." in points:
            raise LineError(line, "NumPy shortened this trace with '...'; log trace.tolist()")
        if traces and len(points) != len(traces[0]):
            fault = f"this trace has {len(points):,} point(s), and the first {len(traces[0]):,}"
            raise LineError(line, fault)
        with on_line(line):
            traces.append(np.array(parse_reals(points)))
    return check_measured(np.array(traces), table.lines).real


def _level(traces: FloatArray, unit: str) -> tuple[FloatArray, str]:
    in_db = unit in DB_UNITS
    power = 10 ** (np.minimum(traces, 400) / 10) if in_db else traces ** (1 + (unit == "mag"))
    usual = power.mean(axis=0)
    advice = "--trace-point chooses one point."
    # Noise moves the peak of a flat trace about, but so does a source that wanders.
    has_tone = np.median(power.max(axis=1) - 100 * np.median(power, axis=1)) > 0
    if has_tone or usual.max() > 10 ** (_FLAT_DB / 10) * np.median(usual):
        return traces.max(axis=1), f"The peak of each was read; {advice}"
    mean = power.mean(axis=1)
    with np.errstate(divide="ignore"):
        level = 10 * np.log10(mean) if in_db else mean ** (0.5 if unit == "mag" else 1)
    # Negative values of a linear unit are kept, so that they are refused.
    level = np.where(in_db | (traces.min(axis=1) >= 0), level, traces.min(axis=1))
    return level, f"They are flat, so the mean power of each was read; {advice}"
