"""Read traces that a VNA exported as CSV: Keysight's BEGIN and END blocks, or a plain table."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from trtc_hw.arrays import ComplexArray, FloatArray
from trtc_hw.drivers.files.parsing.columns import (
    PHASE_UNITS,
    group_columns,
    holds_complex,
    is_frequency,
    read_frequencies_hz,
    read_groups,
    unit_of,
    words,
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
_HIGHEST_LINEAR = 1.1  # A passive path reads a little above 1 at most.
_EXPECTED = "a header such as Freq(Hz),S21(DB),S21(DEG) or Freq(Hz),S21(REAL),S21(IMAG)"


def is_vna_csv(lines: list[Line]) -> bool:
    has_blocks = any(_MARKER.match(text) for _, text in opening(lines))
    return find_header(lines, _names_frequency if has_blocks else _names_traces) is not None


def parse_vna_csv(text: str) -> SweepRecord:
    tables: list[Table] = []
    notes: list[str] = []
    for block in _blocks(numbered_lines(text)):
        header = find_header(block, _names_traces, _names_frequency)
        if header is None:
            raise LineError(block[0][0] if block else 1, f"expected {_EXPECTED}")
        table = table_below(block, header, open_line(text))
        tables.append(_with_librevna_units(table, block[header[0]][1], notes))
    return replace(sweep_of_tables(tables), notes=tuple(notes))


def _with_librevna_units(table: Table, header: str, notes: list[str]) -> Table:
    """LibreVNA's S21_Magnitude is in dB, and its S21_Phase in degrees. It ends rows with a comma.

    A spreadsheet drops that comma, and other programs write "magnitude" for linear values.
    """
    traces = {c: words(name) for c, name in enumerate(table.names) if parameter_in(name)}
    levels = [
        column
        for column, found in traces.items()
        if "magnitude" in found and not {"lin", "linear", "log", "db", "dbm", "dbuv"} & set(found)
    ]
    if not levels:
        return table
    values = np.array([table.reals(column) for column in levels])
    is_named = "Frequency" in table.names and table.names[levels[0]].endswith("_Magnitude")
    is_marked = ["frequency"] in map(words, table.names) and bool(re.search(r"[^,],\s*$", header))
    has_gain = is_named and values.max() > _HIGHEST_LINEAR
    if not is_marked and not has_gain and values.min() >= 0:
        notes.append("The magnitudes were read as linear. If they are in dB, name them as S21_db.")
        return table
    notes.append("The columns named Magnitude were read as dB, as LibreVNA writes them.")
    units = dict.fromkeys(levels, " db") | {
        column: " deg" for column in traces if unit_of(table.names[column]) == "phase" and is_marked
    }
    return replace(table, names=[name + units.get(c, "") for c, name in enumerate(table.names)])


def sweep_of_tables(tables: Sequence[Table]) -> SweepRecord:
    """Join tables of the same frequencies, whose columns are named as in S21(DB)."""
    frequency_hz, table = _joined(tables)
    units = [unit_of(name) for name in table.names]
    if all(unit in PHASE_UNITS for unit in units):
        raise LineError(
            table.header_line,
            "this is a sweep with phases only; export the magnitudes too, in dB or linear",
        )
    # A parameter's magnitude and phase may be two traces, each with a name of its own.
    labels = [
        " ".join(filter(None, (parameter_in(name), "loss" * ("loss" in words(name)), unit)))
        for name, unit in zip(table.names, units, strict=True)
    ]
    traces: dict[str, ComplexArray] = {}
    phaseless = set()
    for signal in read_groups(table, group_columns(labels, range(len(labels)))):
        name = parameter_in(labels[signal.columns[0]])
        if name in traces or name is None:
            raise LineError(table.header_line, f"{name} comes twice; export one trace of it")
        if signal.in_watts:
            raise LineError(table.header_line, f"{name} is a ratio; export it in dB")
        check_limit("ports", max(parameter_ports(name)), MAX_PORTS)
        traces[name] = signal.values
        if not signal.has_phase:
            phaseless.add(name)
    traces = {name: traces[name] for name in sorted(traces, key=parameter_ports)}
    sweep = Sweep(frequency_hz, measured(traces, in_db="db" in units))
    return SweepRecord(sweep, frozenset(phaseless))


def _joined(tables: Sequence[Table]) -> tuple[FloatArray, Table]:
    """The frequencies, and one table of all the columns that hold S-parameters."""
    layouts = [_layout(table) for table in tables]
    frequency_hz = layouts[0][0]
    names: list[str] = []
    rows: list[list[str]] = [[] for _ in frequency_hz]
    for table, (frequencies, columns) in zip(tables, layouts, strict=True):
        if not np.array_equal(frequency_hz, frequencies):
            raise LineError(
                table.header_line,
                "this trace has other frequencies than the first: the file is cut short, or has "
                "several channels; export one channel a file",
            )
        if table is not tables[0]:  # The joined table has the first one's line numbers.
            for column in columns:
                table.complexes(column)
        names += [table.names[column] for column in columns]
        for row, cells in zip(rows, table.rows, strict=True):
            row += [cells[column] for column in columns]
    return frequency_hz, replace(tables[0], names=names, rows=rows)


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
