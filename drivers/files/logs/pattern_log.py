"""Read and write logs of patterns and readings, for labs that measure with their own tools."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from trtc_hw.arrays import ComplexArray, FloatArray, IntArray, int_array
from trtc_hw.drivers.files.kinds import Document, open_document
from trtc_hw.drivers.files.logs.arrays import table_of_arrays
from trtc_hw.drivers.files.logs.frequencies import (
    columns_at_frequency,
    frequency_column,
    rows_at_frequency,
)
from trtc_hw.drivers.files.logs.layout import (
    SKIP_ADVICE,
    LogLayout,
    declared_states,
    find_columns,
    find_named_header,
    log_table,
    pattern_columns,
    pattern_heading,
)
from trtc_hw.drivers.files.logs.patterns import (
    bits_per_element,
    format_patterns,
    parse_patterns,
    parse_states,
)
from trtc_hw.drivers.files.logs.readings import (
    SIMULATED,
    ReadingColumns,
    Readings,
    check_one_kind,
    find_readings,
    read_columns,
    read_files,
)
from trtc_hw.drivers.files.logs.rows import (
    check_one_setup,
    drop_unreadable,
    lines_text,
    notes_on_unused,
    select_rows,
)
from trtc_hw.drivers.files.parsing.columns import Signal, words
from trtc_hw.drivers.files.parsing.table import Table, open_line
from trtc_hw.drivers.files.parsing.text import Faults, LineError, check_readable, reading
from trtc_hw.drivers.files.parsing.workspace import (
    ARRAY_SUFFIXES,
    Workspace,
    read_workspace,
)
from trtc_hw.drivers.files.writing import csv_text, write_atomically
from trtc_hw.errors import InputError
from trtc_hw.limits import MAX_USERS, check_limit

NO_SCALE = "The levels have no absolute scale."  # a comment in a radio's log
AS_LINEAR = (
    "The magnitudes are above 1, and were read as linear. If they are in dB, say so with --unit."
)


@dataclass(frozen=True, eq=False)
class PatternLog:
    """What a pattern log holds.

    `patterns` (rows x elements) are states, and `readings` (rows x users) are complex ratios. If
    `power_only`, the readings are linear powers: watts if `in_watts`, and otherwise ratios to the
    source's power. `simulated` says that the log, or a file that it names, is marked so.
    `parameters` has each user's S-parameter, or None where the log does not give it. `lines` has
    each row's line number. `notes` say what was ignored, left out or assumed. `may_be_db` says
    that magnitudes of no stated scale, and above 1, were taken to be linear. `from_radio` says
    that the log is of a scan with a radio, whose levels are over its own noise.
    """

    patterns: IntArray
    readings: ComplexArray | FloatArray
    power_only: bool
    users: tuple[str, ...]
    frequency_hz: float | None
    in_watts: bool
    simulated: bool
    parameters: tuple[str | None, ...] = ()
    lines: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()
    may_be_db: bool = False
    from_radio: bool = False


def read_pattern_log(
    path: str | Path,
    *,
    elements: int | None = None,
    states: int = 2,
    frequency_hz: float | None = None,
    parameters: Sequence[str] = ("S21",),
    layout: LogLayout | None = None,
) -> PatternLog:
    """Read a table of patterns with their readings, or with the names of sweep files.

    A .mat or .npz file may hold the same as arrays.

    `elements` and `states` are the panel's element count and a cell's state count. `frequency_hz`
    chooses among the rows of a log that has several frequencies, and says where to read sweep
    files. Each of `parameters` is one user in those files. `layout` names columns and chooses rows.
    """
    layout = layout or LogLayout()
    with reading(path) as file:
        source = open_log(file, layout)
        return parse_log(file, source, layout, elements, states, frequency_hz, parameters)[0]


def open_log(path: Path, layout: LogLayout) -> Document | Workspace:
    if path.suffix.lower() in ARRAY_SUFFIXES and layout.sheet is None:
        return read_workspace(path)

    def has_log(sheet: Document) -> bool:
        is_named = layout.names_columns and find_named_header(sheet.lines, layout) is not None
        return is_named or sheet.kind == "pattern_log"

    document = open_document(path, "pattern_log", layout.sheet, has_log)
    if document.kind == "pattern_log" or layout.names_columns or layout.pattern_format:
        return document
    # A log with a column named "state" looks like a cell table.
    if document.kind is None or find_named_header(document.lines, layout) is None:
        raise document.wrong_kind("pattern_log")
    return document


def parse_log(
    path: Path,
    source: Document | Workspace,
    layout: LogLayout,
    elements: int | None,
    states: int | None,
    frequency_hz: float | None,
    parameters: Sequence[str],
) -> tuple[PatternLog, int]:
    """Return the log and its state count. With `states` None, the header gives it, or else 2.

    A refusal gives every fault that can be found without settling another first.
    """

    def parse(layout: LogLayout, faults: Faults) -> tuple[PatternLog, int] | None:
        with faults.gathered():
            if isinstance(source, Workspace):
                made = table_of_arrays(source, layout, frequency_hz, faults)
                (table, layout, chosen_hz, notes), text = made, ""
            else:
                table = log_table(source.lines, open_line(source.text), layout, source.is_sheet)
                chosen_hz, notes, text = frequency_hz, list(source.notes), source.text
            wanted = _Wanted(layout, elements, states, chosen_hz, parameters, path.parent)
            if found := _parse_table(table, wanted, faults):
                log, count = found
                return replace(
                    log,
                    notes=(*notes, *log.notes),
                    simulated=log.simulated or bool(SIMULATED.search(text)),
                    from_radio=f"# {NO_SCALE}" in text[:1000],
                ), count
        return None

    faults = Faults()
    if found := parse(layout, faults):
        return found
    # An unreadable row hides the faults behind it.
    skipping = Faults()
    if not layout.skip_unreadable and any(SKIP_ADVICE in str(fault) for fault in faults.found):
        parse(replace(layout, skip_unreadable=True), skipping)
    kinds = {_kind_of(fault) for fault in faults.found}
    faults.found += [fault for fault in skipping.found if _kind_of(fault) not in kinds]
    raise faults.refusal()


def _kind_of(fault: InputError) -> str:
    """A fault's first words without its numbers, which change when rows are left out."""
    return re.sub(r"[\d,]", "", str(fault.args[-1]))[:30]


@dataclass(frozen=True)
class _Wanted:
    layout: LogLayout
    elements: int | None
    states: int | None
    frequency_hz: float | None
    parameters: Sequence[str]
    folder: Path  # of the files that the log names


def _parse_table(table: Table, wanted: _Wanted, faults: Faults) -> tuple[PatternLog, int] | None:
    """Return the log and its state count, or else add to `faults`."""
    layout, frequency_hz, notes = wanted.layout, wanted.frequency_hz, []
    if table.commented_rows:
        notes.append(f"Rows marked as comments were left out: {lines_text(table.commented_rows)}.")
    of_patterns = pattern_columns(table, layout)
    ignored = find_columns(table, layout.ignore_columns, "--ignore-column")
    table, tested, found_notes = select_rows(table, layout.where)
    notes += found_notes

    others = sorted(set(range(len(table.names))) - {*of_patterns, *ignored})
    named = find_columns(table, layout.reading_columns, "--reading-column")
    if not named:
        table, others, frequency_hz, found_notes = columns_at_frequency(
            table, others, frequency_hz, faults
        )
        notes += found_notes
    axis = frequency_column(table, [c for c in others if c not in named], frequency_hz)
    free = [column for column in others if column != axis and column not in tested]
    if layout.skip_unreadable:
        numbers, files = [] if axis is None else [axis], []
        with suppress(InputError):  # It is reported below, with any others.
            source = find_readings(table, free, layout)
            numbers, files = numbers + source.numbers, source.files
        table, found_notes = drop_unreadable(table, of_patterns, numbers, files)
        notes += found_notes
    if axis is not None:
        with faults.gathered():
            table, frequency_hz, found_notes = rows_at_frequency(
                table, axis, of_patterns[0], frequency_hz
            )
            notes += found_notes
    elif frequency_hz is not None and not any(table.names):
        notes.append("No column holds the working frequency, so all rows were taken to be at it.")

    with faults.gathered():
        patterns, states = _patterns(table, of_patterns, layout, wanted.elements, wanted.states)
    source = ReadingColumns(unchosen=named)
    with faults.gathered():
        source = find_readings(table, free, layout)
    unused = [column for column in free if column not in source.numbers + source.files]
    settings = [column for column in unused if column not in source.unchosen]
    with faults.gathered():
        check_one_setup(table, settings, source.angles)
    notes += [*notes_on_unused(table, sorted({*unused, *ignored}), settings), *source.notes]
    with faults.gathered():
        if source.files:
            # One file shows what the options lack, and all of them may take minutes.
            rows = table.select([0]) if faults.found else table
            read = read_files(rows, source.files, wanted.folder, wanted.parameters, frequency_hz)
        elif source.groups:
            check_limit("users", len(source.groups), MAX_USERS)
            read = read_columns(table, source.groups, layout, frequency_hz)
    return None if faults.found else (_log_of(table, patterns, read, notes), states)


def _log_of(table: Table, patterns: IntArray, read: Readings, notes: list[str]) -> PatternLog:
    check_limit("users", len(read.signals), MAX_USERS)
    users = _user_names(read.signals)
    check_readable("".join(users), table.header_line)
    check_one_kind(read.signals, users, table.header_line)
    power_only = not read.signals[0].has_phase
    values = np.stack([signal.values for signal in read.signals], axis=1)
    return PatternLog(
        patterns=patterns,
        readings=np.abs(values) ** 2 if power_only else values,
        power_only=power_only,
        users=users,
        frequency_hz=read.frequency_hz,
        in_watts=read.signals[0].in_watts,
        simulated=read.simulated,
        parameters=tuple(read.parameters),
        lines=tuple(table.lines),
        notes=(*notes, *read.notes),
        may_be_db=read.may_be_db,
    )


def _patterns(
    table: Table, columns: list[int], layout: LogLayout, elements: int | None, states: int | None
) -> tuple[IntArray, int]:
    name = table.names[columns[0]]
    declared = declared_states(name)
    states = declared or 2 if states is None else states
    if declared not in (None, states):
        fault = f"these patterns are for {declared} states, not {states}; give --bits or --cell"
        raise LineError(table.header_line, fault)
    if len(columns) > 1:
        rows = [[row[column] for column in columns] for row in table.rows]
        return parse_states(rows, table.lines, elements=elements, states=states), states
    form = layout.pattern_format or ("hex" if "hex" in words(name) else None)
    cells = table.cells(columns[0])
    return parse_patterns(cells, table.lines, elements=elements, states=states, form=form), states


def _user_names(signals: list[Signal]) -> tuple[str, ...]:
    counts = Counter(signal.label for signal in signals)
    return tuple(
        one.label if one.label and counts[one.label] == 1 else f"{one.label or 'user'} {index}"
        for index, one in enumerate(signals)
    )


def write_pattern_log(path: str | Path, patterns: ArrayLike, *, states: int = 2) -> None:
    """Write patterns (rows x elements) with empty columns to fill in: re and im, or power_dbm."""
    bits_per_element(states)
    table = int_array("patterns", patterns, ndim=2)
    if table.size == 0 or table.min() < 0 or table.max() >= states:
        raise InputError(f"patterns must hold states from 0 to {states - 1}")
    header = [pattern_heading(states), "re", "im", "power_dbm"]
    rows = ([text, "", "", ""] for text in format_patterns(table, states))
    write_atomically(Path(path), csv_text([header, *rows]))
