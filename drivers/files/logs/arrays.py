"""Turn a log that is kept as arrays, in a .mat or .npz file, into the table that others are."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from trtc_hw.drivers.files.logs.frequencies import nearest_of
from trtc_hw.drivers.files.logs.layout import MAX_LOG_COLUMNS, LogLayout
from trtc_hw.drivers.files.parsing.columns import is_frequency, words
from trtc_hw.drivers.files.parsing.log_header import usual_pattern_column
from trtc_hw.drivers.files.parsing.table import MAX_LINES, Table
from trtc_hw.drivers.files.parsing.text import Faults, listed, quoted
from trtc_hw.drivers.files.parsing.workspace import Array, Workspace, read_workspace
from trtc_hw.errors import InputError
from trtc_hw.limits import MAX_STATES, MAX_TABLE_ENTRIES, MAX_USERS, check_limit

MAX_LOG_VALUES = 8_000_000


def holds_log(workspace: Workspace) -> bool:
    """Whether an array has a usual name for patterns, and another has a value for each."""
    name = _usual_name(workspace)
    if name is None:
        return False
    patterns = workspace.arrays[name].squeeze()
    if patterns.ndim == 1 and patterns.dtype.kind not in "US" and patterns.max() <= 1:
        return False  # one pattern, or a mask of the elements
    rows = max(patterns.shape)
    others = [array for other, array in workspace.arrays.items() if other != name]
    return any(rows in array.shape for array in others)


def read_pattern_array(path: Path) -> Array:
    """The array of patterns in a .npy, .npz or .mat file."""
    workspace = read_workspace(path)
    return workspace.arrays[_pattern_name(workspace, None, "save the patterns by themselves")]


def table_of_arrays(
    workspace: Workspace, layout: LogLayout, frequency_hz: float | None, faults: Faults
) -> tuple[Table, LogLayout, float | None, list[str]]:
    """Return a table, the layout with which to read it, the readings' frequency, and notes.

    Every array with an entry for each pattern gives a column, or one for each user.
    """
    if len(workspace.arrays) == 1:
        raise InputError(
            "a log needs an array of patterns and one of readings, in one .mat or .npz file; "
            f"this has only {workspace.contents()}"
        )
    name = _pattern_name(workspace, layout.pattern_column, "name them with --pattern-column")
    others = {other: array.squeeze() for other, array in workspace.arrays.items() if other != name}
    patterns = np.atleast_1d(workspace.arrays[name].squeeze())
    # MATLAB code often counts the patterns along the last axis.
    lengths = {length for array in others.values() for length in array.shape if length}
    ends = [axis for axis in (0, -1) if patterns.shape[axis] in lengths]
    if not ends or not patterns.size:
        raise InputError(
            f"no array has a reading for each of the patterns in {name}; it has "
            f"{workspace.contents()}"
        )
    patterns = np.moveaxis(patterns, max(ends, key=lambda axis: patterns.shape[axis]), 0)
    rows = len(patterns)
    check_limit("patterns", rows, MAX_LINES)
    check_limit("pattern entries", patterns.size, MAX_TABLE_ENTRIES)
    grid = ", each grid row by row" * (patterns.ndim > 2)
    notes = [f"{workspace.title(name)} was read as {rows:,} patterns{grid}; line 1 is the first."]

    band = next((n for n, a in others.items() if _is_band(n, a, rows)), None)
    if band is not None:
        points = others.pop(band).reshape(-1)
        point = 0  # Any frequency will do for finding the other faults.
        with faults.gathered():
            point, frequency_hz = nearest_of(band, points, frequency_hz)
        for other, array in others.items():
            if len(points) > 1 and len(points) in array.shape and rows in array.shape:
                others[other] = array.take(point, array.shape.index(len(points)))
    columns, unused = {}, list(workspace.unread)
    for other, array in others.items():
        if rows not in array.shape or array.ndim > 2 or not 0 < array.size <= rows * MAX_USERS:
            unused += [workspace.title(other)] * (array.size > 1)
        elif array.ndim == 1:
            columns[other] = array
        else:
            by_user = array.T if len(array) == rows else array
            columns |= {f"{other}[{user}]": values for user, values in enumerate(by_user)}
            notes.append(f"{workspace.title(other)} was read as {len(by_user)} columns.")
    if not columns:
        raise InputError(
            "the readings must be a vector, or patterns x users. If they are sweeps, save their "
            f"frequencies too, as a vector named frequency. It has {workspace.contents()}"
        )
    check_limit("columns", len(columns), MAX_LOG_COLUMNS)
    check_limit("values", rows * len(columns), MAX_LOG_VALUES)
    notes += [f"These variables were not used: {listed(unused)}."] * bool(unused)
    cells = [_pattern_cells(patterns, name), *map(_cells, columns.values())]
    layout = replace(layout, pattern_column=name)
    if patterns.ndim == 1 and patterns.dtype.kind not in "US" and not layout.pattern_format:
        layout = replace(layout, pattern_format="decimal")  # for finding the other faults
        fault = (
            f"{name} has one number for each pattern. If its bits are the states, give "
            "--pattern-format decimal. If it is a place in a codebook, save the states themselves"
        )
        faults.found.append(InputError(fault))
    rows_of_cells = [list(row) for row in zip(*cells, strict=True)]
    table = Table([name, *columns], 1, rows_of_cells, [*range(1, rows + 1)])
    return table, layout, frequency_hz, notes


def _field(name: str) -> str:
    return name.rpartition(".")[2]


def _usual_name(workspace: Workspace) -> str | None:
    names = [n for n, array in workspace.arrays.items() if array.size > 1 and _may_be_states(array)]
    column = usual_pattern_column([_field(name) for name in names])
    return None if column is None else names[column]


def _pattern_name(workspace: Workspace, given: str | int | None, advice: str) -> str:
    if given is not None:
        found = [name for name in workspace.arrays if words(name) == words(str(given))]
        fault = f"--pattern-column {quoted(str(given))} names no variable"
    else:
        arrays = workspace.arrays.items()
        found = [n for n, a in arrays if a.squeeze().ndim > 1 and _may_be_states(a)]
        found = [usual] if (usual := _usual_name(workspace)) else found
        found = found or [name for name, array in arrays if array.size > 1]
        fault = f"it is unclear which array holds the patterns; {advice}"
    if len(found) != 1:
        raise InputError(f"{fault}. It has {workspace.contents()}")
    return found[0]


def _may_be_states(array: Array) -> bool:
    if array.dtype.kind == "f":
        return bool(np.isfinite(array).all() and (array == np.round(array)).all())
    return array.dtype.kind in "biuUS"


def _is_band(name: str, array: Array, rows: int) -> bool:
    """Whether this is the frequency of all readings, or the points of each one's sweep."""
    is_named = is_frequency(_field(name)) or _field(name).lower() in ("fc", "f0", "freqs")
    return is_named and array.dtype.kind in "iuf" and array.ndim < 2 and array.size not in (0, rows)


def _cells(values: Array) -> list[str]:
    if values.dtype.kind == "S":
        return [value.decode("latin-1").strip() for value in values.tolist()]
    return [str(value).strip() for value in values.tolist()]


def _pattern_cells(patterns: Array, name: str) -> list[str]:
    """Text and single numbers stay as they are. States become lists, as Python prints them."""
    if patterns.ndim == 1 and _may_be_states(patterns):
        is_float = patterns.dtype.kind == "f"
        if is_float and np.abs(patterns).max() > 2 ** (np.finfo(patterns.dtype).nmant + 1):
            raise InputError(f"the numbers in {name} have lost their last bits; save the states")
        return _cells(patterns.astype(np.int64) if is_float else patterns)
    is_whole = patterns.dtype.kind not in "US" and _may_be_states(patterns)
    if not is_whole or patterns.min() < 0 or patterns.max() >= MAX_STATES:
        raise InputError(
            f"{name} must hold the number of each element's state, from 0. Convert signs or "
            "phases to those, or name another array with --pattern-column"
        )
    states = patterns.reshape(len(patterns), -1).astype(np.uint8)
    if states.max() > 9:
        return [str(row) for row in states.tolist()]
    return [f"[{row.tobytes().decode()}]" for row in states + np.uint8(ord("0"))]
