"""Read a report of S-parameters that HFSS exported, with columns such as dB(S(2,1)) [].

A report of a parametric sweep holds several variations of the design. HFSS writes them either
side by side, with the variables' values in each column's name, or one below another, with a
column for each variable.
"""

import re
from collections.abc import Iterable
from dataclasses import replace

from trtc_hw.drivers.files.parsing.columns import is_frequency
from trtc_hw.drivers.files.parsing.table import (
    PLAIN_BRACKETS,
    Line,
    Table,
    find_header,
    numbered_lines,
    open_line,
    opening,
    table_below,
)
from trtc_hw.drivers.files.parsing.text import LineError, listed, quoted
from trtc_hw.drivers.files.sweeps.sweep import SweepRecord, parameter_name
from trtc_hw.drivers.files.sweeps.vna_csv import sweep_of_tables
from trtc_hw.limits import MAX_STATES, check_limit

_PORT = r"[\w.:-]{1,80}"
_PORT_PAIR = re.compile(rf"\b(St?)\( *({_PORT}) *[,;] *({_PORT}) *\)", re.IGNORECASE)
# Before the header is split, each pair's comma becomes "~", since it is not always quoted.
_COLUMN = re.compile(
    rf"(?:(?P<function>\w+)\()?St?\((?P<receiver>{_PORT})~(?P<source>{_PORT})\)(?(function)\))"
    r"\s*(?:[\[(](?P<unit>\w*)[\])])?(?:\s*[-:]\s*(?P<variation>.*))?",
    re.IGNORECASE,
)
_FUNCTION_UNITS = {
    "": "",  # complex numbers
    **{name: name for name in ("re", "im", "mag", "db")},
    **{"real": "re", "imag": "im", "abs": "mag", "db20": "db"},
    **dict.fromkeys(("ang_deg", "cang_deg", "ang_deg_val", "cang_deg_val"), "deg"),
    **dict.fromkeys(("ang_rad", "cang_rad"), "rad"),
    **dict.fromkeys(("ang", "cang", "arg", "phase"), "phase"),
}


def is_hfss_report(lines: list[Line]) -> bool:
    first = _with_safe_pairs(opening(lines))
    return any("~" in text for _, text in first) and find_header(first, _names_traces) is not None


def parse_hfss_report(text: str) -> list[SweepRecord]:
    """Return a sweep for each variation, in the file's order."""
    lines = _with_safe_pairs(numbered_lines(text))
    header = find_header(lines, _names_traces)
    assert header is not None  # `is_hfss_report` found it
    table = table_below(lines, header, open_line(text))
    axis = next(column for column, name in enumerate(table.names) if is_frequency(name))
    traces = {c: match for c, name in enumerate(table.names) if (match := _trace(name))}
    ports = _port_numbers(match[end] for match in traces.values() for end in ("source", "receiver"))
    by_name: dict[str, dict[int, str]] = {}
    for column, match in traces.items():
        parameter = parameter_name(ports[match["receiver"]], ports[match["source"]])
        names = by_name.setdefault(match["variation"] or "", {axis: table.names[axis]})
        names[column] = f"{parameter} {_unit(match, table.header_line)}"
    variables = [c for c, name in enumerate(table.names) if c != axis and _is_variable(name)]
    by_row = _rows_by_variation(table, variables)
    check_limit("variations", len(by_name) * len(by_row), MAX_STATES)

    renamed = [f"{port} is port {number}" for port, number in ports.items() if port != str(number)]
    notes = (f"In the S-parameters' names, {listed(renamed)}.",) * bool(renamed)
    records = []
    for row_variation, rows in by_row.items():
        for name_variation, names in by_name.items():
            part = table.select(rows)
            cells = [[row[column] for column in names] for row in part.rows]
            record = sweep_of_tables([replace(part, names=list(names.values()), rows=cells)])
            variation = f"{row_variation} {name_variation}".strip()
            records.append(replace(record, variation=variation, notes=notes))
    return records


def _with_safe_pairs(lines: list[Line]) -> list[Line]:
    first = [
        (n, _PORT_PAIR.sub(r"\1(\2~\3)", t.translate(PLAIN_BRACKETS))) for n, t in opening(lines)
    ]
    return first + lines[len(first) :]


def _trace(name: str) -> re.Match[str] | None:
    match = _COLUMN.fullmatch(name)
    return match if match and (match["function"] or "").lower() in _FUNCTION_UNITS else None


def _names_traces(names: list[str]) -> bool:
    return any(map(is_frequency, names)) and any(map(_trace, names))


def _unit(match: re.Match[str], line: int) -> str:
    unit, shown = _FUNCTION_UNITS[(match["function"] or "").lower()], (match["unit"] or "").lower()
    if unit in ("deg", "rad", "phase") and shown in ("deg", "rad"):
        return shown  # the plot's unit, which may differ from the function's
    if shown not in ("", unit):
        name = quoted(match[0].replace("~", ","))
        raise LineError(line, f"column {name} is scaled to {quoted(shown)}; export it unscaled")
    return unit


def _port_numbers(names: Iterable[str]) -> dict[str, int]:
    """Number ports by the number in their names, or else in order of use.

    In "FloquetPort2:1" the mode follows the colon. Further modes count as further ports.
    """
    parts = {name: name.lower().partition(":")[::2] for name in names}
    ports = list(dict.fromkeys(port for port, _ in parts.values()))
    modes = sorted({mode or "1" for _, mode in parts.values()}, key=lambda mode: (len(mode), mode))
    found = [re.search(r"(?<!\d)[1-9]\d{0,8}(?!\d)", port) for port in ports]
    numbers = [int(match[0]) for match in found if match]
    if len(set(numbers)) < len(ports):
        numbers = list(range(1, len(ports) + 1))
    number_of, per_mode = dict(zip(ports, numbers, strict=True)), max(2, *numbers)
    mode_index = {mode: index for index, mode in enumerate(modes)}
    return {
        name: number_of[port] + per_mode * mode_index[mode or "1"]
        for name, (port, mode) in parts.items()
    }


def _is_variable(name: str) -> bool:
    return bool(re.fullmatch(r"[$\w]+ ?\[\w*\]", name))


def _rows_by_variation(table: Table, variables: list[int]) -> dict[str, list[int]]:
    changing = [column for column in variables if len(set(table.cells(column))) > 1]
    rows: dict[str, list[int]] = {}
    for index, row in enumerate(table.rows):
        variation = ", ".join(f"{table.names[column]} = {row[column]}" for column in changing)
        rows.setdefault(variation, []).append(index)
    return rows
