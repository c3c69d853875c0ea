"""Read a cell's measured states, from a typed table or from one sweep for each state."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from trtc_hw.cell import Cell
from trtc_hw.drivers.files.kinds import (
    TRANSMISSION_NAMES,
    Document,
    is_bias,
    is_cell_header,
    names_transmission,
    open_document,
)
from trtc_hw.drivers.files.parsing.columns import (
    Signal,
    holds_complex,
    is_frequency,
    read_signals,
    unit_of,
    words,
)
from trtc_hw.drivers.files.parsing.numerals import is_number
from trtc_hw.drivers.files.parsing.table import (
    Line,
    Table,
    find_header,
    open_line,
    opening,
    table_below,
    table_of_numbers,
)
from trtc_hw.drivers.files.parsing.text import LineError, quoted, reading
from trtc_hw.drivers.files.sweep_files import complex_sweep, parse_sweeps
from trtc_hw.errors import InputError
from trtc_hw.limits import MAX_STATES, check_limit


def read_cell_table(path: str | Path) -> Cell:
    """Read a cell from a table with a row for each state, and optionally its bias bits."""
    with reading(path) as file:
        document = open_document(file, "cell_table")
        try:
            return parse_cell_table(document)
        except InputError:
            # A table without a header shows its kind only by being read.
            is_bare = document.kind == "channels" or len(document.lines) <= 8
            if document.kind == "cell_table" or (is_bare and document.kind in (None, "channels")):
                raise
            raise document.wrong_kind("cell_table") from None


def parse_cell_table(document: Document) -> Cell:
    lines, text = document.lines, document.text
    header = find_header(lines, _is_header) or _lone_header(lines)
    if header:
        table = table_below(lines, header, open_line(text), _check_size)
    else:
        table = table_of_numbers(text, _check_size)
    for column, name in enumerate(table.names):
        if is_frequency(name) and len(set(table.cells(column))) > 1:
            raise LineError(table.header_line, "a cell table holds one frequency only")
    order = _state_order(table)
    bias = _bias(table)
    return Cell(_transmission(table).values[order], bias and np.array(bias)[order])


def read_cell_states(
    paths: Sequence[str | Path],
    frequency_hz: float,
    *,
    parameter: str = "S21",
    bias: ArrayLike | None = None,
) -> Cell:
    """Read a cell from a sweep for each state, taking `parameter` at `frequency_hz`.

    `paths` are in the states' order. Each variation in an HFSS report counts as one state.
    `bias` (states x lines) has each state's bias bits; by default they spell its number.
    """
    check_limit("cell states", len(paths), MAX_STATES)
    transmission = []
    for path in paths:
        with reading(path) as file:
            records = parse_sweeps(open_document(file, "sweep"))
            transmission += [complex_sweep(one).at(parameter, frequency_hz) for one in records]
    with reading(", ".join(map(str, paths)) or "no state files"):
        return Cell(transmission, bias)


def _check_size(_: list[str], rows: int) -> None:
    check_limit("cell states", rows, MAX_STATES)


def _is_header(names: list[str]) -> bool:
    has_value = any(map(names_transmission, names))
    return has_value and (is_cell_header(names) or all(map(unit_of, names)))


def _lone_header(lines: list[Line]) -> tuple[int, str] | None:
    """Find the header of a table with one column, in which any comma is a decimal one."""
    for index, (_, text) in enumerate(opening(lines)[:-1]):
        if words(text) in TRANSMISSION_NAMES and is_number(lines[index + 1][1]):
            return index, ";"
    return None


def _transmission(table: Table) -> Signal:
    columns = [
        column
        for column, name in enumerate(table.names)
        if not {"bias", "current", "voltage"} & set(words(name))
        and (names_transmission(name) or holds_complex(table, column))
    ]
    signals = read_signals(table, columns or [0] * (len(table.names) == 1))
    if len(signals) > 1:
        signals = [signal for signal in signals if signal.label.upper() == "S21"]
    is_unnamed = len(table.names) > 2 and not any(table.names)
    if len(signals) != 1 or not signals[0].has_phase or is_unnamed:
        raise LineError(
            table.header_line,
            "expected one transmission a state, under a header such as state,re,im or "
            "state,db,deg or state,transmission",
        )
    return signals[0]


def _state_order(table: Table) -> list[int]:
    """Sort the rows by their state numbers. Named states keep the file's order."""
    rows = list(range(len(table.rows)))
    named = [column for column, name in enumerate(table.names) if words(name) == ["state"]]
    if not named and (any(table.names) or len(table.names) == 1):
        return rows
    labels = [cell.lstrip("'") for cell in table.cells(named[0] if named else 0)]
    for row, label in enumerate(labels):
        if label in labels[:row]:
            raise LineError(table.lines[row], f"state {quoted(label)} comes twice")
    if named and not all(re.fullmatch(r"[0-9]{1,9}", label) for label in labels):
        return rows
    for base, first in ((10, 0), (10, 1), (2, 0)):
        spelled = [np.base_repr(row + first, base).lstrip("0") for row in rows]
        if sorted(spelled) == sorted(label.lstrip("0") for label in labels):
            return sorted(rows, key=lambda row: int(labels[row]))
    raise LineError(
        table.lines[0], f"the states must be numbered 0 to {len(rows) - 1}, with none left out"
    )


def _bias(table: Table) -> list[list[int]] | None:
    columns = [column for column, name in enumerate(table.names) if is_bias(name)]
    texts = [
        "".join(re.sub(r"^'?(0b)?|[ _]", "", row[column].lower()) for column in columns)
        for row in table.rows
    ]
    width = max(map(len, texts))
    for line, text in zip(table.lines, texts, strict=True):
        if set(text) - {"0", "1"}:
            raise LineError(line, f"the bias bits {quoted(text)} must be 0 or 1")
        if len(text) != width:
            raise LineError(
                line,
                f"the bias bits {quoted(text)} are fewer than the {width} of other rows; "
                "a spreadsheet drops leading zeros unless they are written as in 0b01",
            )
    return [[int(bit) for bit in text] for text in texts] if width else None
