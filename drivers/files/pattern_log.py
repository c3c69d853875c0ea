"""Logs of patterns and what was read under each, from labs that measure with their own tools."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PureWindowsPath

import numpy as np
from numpy.typing import ArrayLike

from trtc_hw.arrays import ComplexArray, FloatArray, IntArray, int_array
from trtc_hw.drivers.files.columns import (
    Signal,
    holds_complex,
    is_frequency,
    read_frequencies_hz,
    read_signals,
    unit_of,
    words,
)
from trtc_hw.drivers.files.patterns import bits_per_element, format_patterns, parse_patterns
from trtc_hw.drivers.files.sweep import SAME_FREQUENCY, frequency_text, working_frequency_hz
from trtc_hw.drivers.files.sweep_files import parse_traces
from trtc_hw.drivers.files.table import (
    Line,
    Table,
    find_header,
    numbered_lines,
    open_line,
    table_below,
)
from trtc_hw.drivers.files.text import (
    LineError,
    check_readable,
    on_line,
    quoted,
    read_text,
    reading,
)
from trtc_hw.drivers.files.writing import csv_text, write_atomically
from trtc_hw.errors import InputError
from trtc_hw.limits import MAX_USERS, check_limit

MAX_LOG_COLUMNS = 4 * MAX_USERS
# In order of preference: a log may number its rows under "code" and spell them under "pattern".
_PATTERN_WORDS = ("pattern", "hex", "bits", "codeword", "code", "config", "configuration", "mask")
_PATTERN_NAME = {*_PATTERN_WORDS, "patterns", "states", "bit", "string", "binary", "ris", "surface"}
# Columns with these words record the set-up, though they have a unit.
_SETTINGS = {"tx", "source", "noise", "temp", "temperature", "attenuation", "snr", "std", "azimuth"}
_READING_WORDS = {"reading", "value", "s21", "file", "filename", "touchstone"}
_SWEEP_FILE = re.compile(r".+\.(s\d+p|ts|csv)", re.IGNORECASE)
# A comment of this word alone: in a sentence it may mean anything, as in "not simulated".
_SIMULATED = re.compile(r'^[ \t"]*[#!%][^\w\n]*simulated[^\w\n]*$', re.IGNORECASE | re.MULTILINE)


@dataclass(frozen=True, eq=False)
class PatternLog:
    """`patterns` (M x N) are states, and `readings` (M x K) have a column for each of `users`.

    Readings are complex ratios. If `power_only`, they are linear powers instead: watts if
    `in_watts` (the log is in dBm, W or the like), and else ratios to the source's power.
    `simulated` says that the log, or a file that it names, is marked so.
    """

    patterns: IntArray
    readings: ComplexArray | FloatArray
    power_only: bool
    users: tuple[str, ...]
    frequency_hz: float | None
    in_watts: bool
    simulated: bool


def read_pattern_log(
    path: str | Path,
    *,
    elements: int | None = None,
    states: int = 2,
    frequency_hz: float | None = None,
    parameters: Sequence[str] = ("S21",),
) -> PatternLog:
    """A table of patterns with their readings, or with the names of the files that hold them.

    From such files, each of `parameters` is read at `frequency_hz` as one user.
    """
    with reading(path) as file:
        text = read_text(file)
        lines = numbered_lines(text)
        header = find_log_header(lines)
        if header is None:
            raise LineError(
                lines[0][0] if lines else 1,
                "expected a header such as pattern,re,im or pattern,power_dbm or pattern,file",
            )
        table = table_below(lines, header, open_line(text), _check_size)
        table, frequency_hz = _at_frequency(table, frequency_hz)
        patterns = _patterns(table, elements, states)
        found, files_simulated = _from_columns(table), False
        if not found:
            found, frequency_hz, files_simulated = _from_files(
                table, file.parent, parameters, frequency_hz
            )
        check_limit("users", len(found), MAX_USERS)
        users = tuple(one.label or f"user {k}" for k, one in enumerate(found))
        check_readable("".join(users), table.header_line)
        _check_one_kind(found, users, table.header_line)
        power_only = not found[0].has_phase
        values = np.stack([one.values for one in found], axis=1)
        readings = np.abs(values) ** 2 if power_only else values
        simulated = files_simulated or bool(_SIMULATED.search(text))
        return PatternLog(
            patterns, readings, power_only, users, frequency_hz, found[0].in_watts, simulated
        )


def write_pattern_log(path: str | Path, patterns: ArrayLike, *, states: int = 2) -> None:
    """Write patterns (M x N) with empty columns: fill in `re` and `im`, or else `power_dbm`."""
    bits_per_element(states)
    table = int_array("patterns", patterns, ndim=2)
    if table.size == 0 or table.min() < 0 or table.max() >= states:
        raise InputError(f"patterns must hold states from 0 to {states - 1}")
    header = ["pattern" if states == 2 else f"pattern ({states} states)", "re", "im", "power_dbm"]
    rows = ([text, "", "", ""] for text in format_patterns(table, states))
    write_atomically(Path(path), csv_text([header, *rows]))


def find_log_header(lines: list[Line]) -> tuple[int, str] | None:
    # A note such as "pattern,Hadamard" may come before the header.
    return find_header(lines, _names_readings, _is_more_than_a_note, _names_patterns)


def _is_more_than_a_note(names: list[str]) -> bool:
    return sum(map(bool, names)) > 2 and _names_patterns(names)


def _check_size(names: list[str], _: int) -> None:
    check_limit("columns", len(names), MAX_LOG_COLUMNS)


def _names_patterns(names: list[str]) -> bool:
    return sum(map(bool, names)) > 1 and _pattern_column(names) is not None


def _names_readings(names: list[str]) -> bool:
    has_readings = any(unit_of(name) or _READING_WORDS & set(words(name)) for name in names)
    return has_readings and _names_patterns(names)


def declared_states(names: list[str]) -> int | None:
    """The state count in a header such as `pattern (4 states)`."""
    match = re.search(r"(\d{1,9}) states", " ".join(words(names[_pattern_column(names) or 0])))
    return int(match[1]) if match else None


def _pattern_column(names: list[str]) -> int | None:
    spelled = [{word for word in words(name) if not word.isdecimal()} for name in names]
    for key in (*_PATTERN_WORDS, "patterns"):
        for column, found in enumerate(spelled):
            if key in found and found <= _PATTERN_NAME:
                return column
    return None


def _patterns(table: Table, elements: int | None, states: int) -> IntArray:
    column = _pattern_column(table.names) or 0
    declared = declared_states(table.names)
    if declared not in (None, states):
        raise LineError(
            table.header_line, f"these patterns are for {declared} states, not {states}"
        )
    is_hex = "hex" in words(table.names[column])
    return parse_patterns(
        table.cells(column), table.lines, elements=elements, states=states, is_hex=is_hex
    )


def _at_frequency(table: Table, chosen_hz: float | None) -> tuple[Table, float | None]:
    """The rows at the working frequency, where the log has a column of frequencies."""
    column = next((c for c, name in enumerate(table.names) if is_frequency(name)), None)
    if column is None:
        return table, chosen_hz
    frequencies = read_frequencies_hz(table, column)
    chosen_hz = working_frequency_hz(frequencies, chosen_hz)
    kept = np.flatnonzero(np.isclose(frequencies, chosen_hz, rtol=SAME_FREQUENCY, atol=0))
    if not kept.size:
        nearest = frequency_text(frequencies[np.abs(frequencies - chosen_hz).argmin()])
        raise InputError(f"no row is at {frequency_text(chosen_hz)}; the nearest is at {nearest}")
    rows, lines = [table.rows[i] for i in kept], [table.lines[i] for i in kept]
    return replace(table, rows=rows, lines=lines), chosen_hz


def _check_one_kind(signals: list[Signal], users: tuple[str, ...], line: int) -> None:
    for fault, has_it in (
        ("has no phase", [not signal.has_phase for signal in signals]),
        ("is a power and not a ratio", [signal.in_watts for signal in signals]),
    ):
        if any(has_it) and not all(has_it):
            user = quoted(users[has_it.index(True)])
            raise LineError(line, f"{user} {fault}, unlike others; use a log for each kind")


def _from_columns(table: Table) -> list[Signal]:
    columns = []
    for column, name in enumerate(table.names):
        cells = set(table.cells(column))
        if words(name) in (["user"], ["rx"], ["receiver"], ["parameter"]) and len(cells) > 1:
            raise LineError(
                table.header_line,
                f"column {quoted(name)} mixes users in the rows; give each user its own columns, "
                "as in left_re,left_im,right_re,right_im",
            )
        is_reading = cells != {""} and not _SETTINGS & set(words(name))
        if is_reading and (unit_of(name) or holds_complex(table, column)):
            columns.append(column)
    return read_signals(table, columns)


def _from_files(
    table: Table, folder: Path, parameters: Sequence[str], frequency_hz: float | None
) -> tuple[list[Signal], float | None, bool]:
    """The readings, their frequency, and whether any file is marked as simulated."""
    columns = [
        c for c in range(len(table.names)) if any(map(_SWEEP_FILE.fullmatch, table.cells(c)))
    ]
    if not columns:
        raise LineError(
            table.header_line,
            "there are no readings; fill in columns named re and im, db and deg, or power_dbm, "
            "or a column of complex numbers or of Touchstone file names",
        )
    if isinstance(parameters, str) or not parameters:
        raise InputError("parameters must be a list of one or more names, such as ['S21']")
    found, simulated = [], False
    for column in columns:
        values, kinds = [], []
        for line, name in zip(table.lines, table.cells(column), strict=True):
            with on_line(line), reading(_locate(folder, name)) as file:
                text = read_text(file)
                sweep, phaseless = parse_traces(file, text)
                simulated = simulated or bool(_SIMULATED.search(text))
                frequency_hz = working_frequency_hz(sweep.frequency_hz, frequency_hz)
                values.append([sweep.at(parameter, frequency_hz) for parameter in parameters])
                kinds.append([parameter.upper() not in phaseless for parameter in parameters])
                if kinds[-1] != kinds[0]:
                    raise InputError("only some of the files have a phase")
        for parameter, trace, has_phase in zip(
            parameters, np.array(values).T, kinds[0], strict=True
        ):
            user = parameter if len(columns) == 1 else f"{table.names[column]} {parameter}"
            found.append(Signal(user, trace, has_phase, (column,)))
    return found, frequency_hz, simulated


def _locate(folder: Path, name: str) -> Path:
    """A file that the log names, perhaps on Windows: with backslashes, and in any letter case."""
    if not name:
        raise InputError("the file name is missing")
    path = folder / name.replace("\\", "/")
    try:
        if path.exists():
            return path
        found = folder
        for part in PureWindowsPath(name).parts:
            (found,) = (entry for entry in found.iterdir() if entry.name.lower() == part.lower())
    except (OSError, ValueError):  # none or several: reading `path` then says what is wrong
        return path
    return found
