"""Read traces that a VNA exported as CSV: Keysight's BEGIN and END blocks, or a plain table."""

import re
from collections.abc import Sequence

import numpy as np

from trtc_hw.arrays import ComplexArray, FloatArray
from trtc_hw.drivers.files.parsing.columns import (
    PHASE_UNITS,
    holds_complex,
    is_frequency,
    read_frequencies_hz,
    read_signals,
    unit_of,
)
from trtc_hw.drivers.files.parsing.table import (
    Line,
    Table,
    find_header,
    numbered_lines,
    open_line,
    opening,
    table_below,
)
from trtc_hw.drivers.files.parsing.text import LineError
from trtc_hw.drivers.files.sweeps.sweep import (
    MAX_PORTS,
    PARAMETER,
    Sweep,
    SweepRecord,
    check_frequencies,
    measured,
    parameter_in,
    parameter_ports,
)
from trtc_hw.limits import check_limit

_MARKER = re.compile(r'[\s,;"]*(begin(?=( \w+)?[\s,;"]*$)|end(?=[\s"]*($|[,;\t])))', re.IGNORECASE)
_EXPECTED = "a header such as Freq(Hz),S21(DB),S21(DEG) or Freq(Hz),S21(REAL),S21(IMAG)"


def is_vna_csv(lines: list[Line]) -> bool:
    has_blocks = any(_MARKER.match(text) for _, text in opening(lines))
    return find_header(lines, _names_frequency if has_blocks else _names_traces) is not None


def parse_vna_csv(text: str) -> SweepRecord:
    tables = []
    for block in _blocks(numbered_lines(text)):
        header = find_header(block, _names_traces, _names_frequency)
        if header is None:
            raise LineError(block[0][0] if block else 1, f"expected {_EXPECTED}")
        tables.append(table_below(block, header, open_line(text)))
    return sweep_of_tables(tables)


def sweep_of_tables(tables: Sequence[Table]) -> SweepRecord:
    """Join tables of the same frequencies, whose columns are named as in S21(DB)."""
    frequency_hz: FloatArray | None = None
    traces: dict[str, ComplexArray] = {}
    phaseless = set()
    in_db = False
    for table in tables:
        frequencies, columns = _layout(table)
        if frequency_hz is not None and not np.array_equal(frequency_hz, frequencies):
            raise LineError(
                table.header_line, "this block has other frequencies; export one channel a file"
            )
        frequency_hz = frequencies
        in_db |= any(unit_of(table.names[column]) == "db" for column in columns)
        for signal in read_signals(table, columns):
            name = parameter_in(table.names[signal.columns[0]])
            if name in traces or name is None:
                raise LineError(table.header_line, f"{name} comes twice; export one trace of it")
            if signal.in_watts:
                raise LineError(table.header_line, f"{name} is a ratio; export it in dB")
            check_limit("ports", max(parameter_ports(name)), MAX_PORTS)
            traces[name] = signal.values
            if not signal.has_phase:
                phaseless.add(name)
    assert frequency_hz is not None  # there is always a table
    traces = {name: traces[name] for name in sorted(traces, key=parameter_ports)}
    return SweepRecord(Sweep(frequency_hz, measured(traces, in_db=in_db)), frozenset(phaseless))


def _names_frequency(names: list[str]) -> bool:
    return any(map(is_frequency, names))


def _names_traces(names: list[str]) -> bool:
    # An ENA writes "Formatted Data", without naming the parameter or the format.
    has_traces = any(PARAMETER.search(name) or "formatted" in name.lower() for name in names)
    return has_traces and _names_frequency(names)


def _layout(table: Table) -> tuple[FloatArray, list[int]]:
    """The frequencies, and the columns that hold S-parameters."""
    axis = next(column for column, name in enumerate(table.names) if is_frequency(name))
    columns = [
        column
        for column, name in enumerate(table.names)
        if parameter_in(name) and (unit_of(name) or holds_complex(table, column))
    ]
    if not columns:
        raise LineError(
            table.header_line,
            f"no column names both an S-parameter and its format; save Touchstone, or {_EXPECTED}",
        )
    if all(unit_of(table.names[column]) in PHASE_UNITS for column in columns):
        raise LineError(
            table.header_line,
            "this is a sweep with phases only; export the magnitudes too, in dB or linear",
        )
    table.check_decimal_marks([axis, *columns])
    frequency_hz = read_frequencies_hz(table, axis)
    check_frequencies(frequency_hz, table.lines)
    return frequency_hz, columns


def _blocks(lines: list[Line]) -> list[list[Line]]:
    blocks = []
    start: int | None = None
    for index, (number, text) in enumerate(lines):
        marker = _MARKER.match(text)
        if marker and marker[1].lower() == "begin":
            if start is not None:
                raise LineError(number, "the block above has no END: it is cut short")
            start = index
        elif marker:
            blocks.append(lines[start or 0 : index])
            start = None
        elif blocks and start is None and re.match(r'[\s"]*([\d+]|b(e|eg|egi)?$)', text.lower()):
            raise LineError(number, "this row is outside BEGIN and END: the file is damaged")
    if start is not None:
        raise LineError(lines[-1][0], "the file stops before END: it is cut short")
    return blocks or [lines]
