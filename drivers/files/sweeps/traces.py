"""Make sweeps of the traces that a reader found, whatever its file calls the ports."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from trtc_hw.drivers.files.parsing.table import Table
from trtc_hw.drivers.files.parsing.text import listed
from trtc_hw.drivers.files.sweeps.sweep import SweepRecord, parameter_name
from trtc_hw.drivers.files.sweeps.vna_csv import sweep_of_tables
from trtc_hw.limits import MAX_STATES, check_limit


@dataclass(frozen=True, eq=False)
class Trace:
    """One column of one S-parameter. A port's mode follows a colon, as in "FloquetPort2:1"."""

    table: Table
    axis: int  # the column of frequencies
    column: int
    receiver: str
    source: str
    unit: str  # such as "db" or "re"; empty for complex numbers
    variation: str = ""


def sweeps_of_traces(traces: Sequence[Trace]) -> list[SweepRecord]:
    """Return a sweep for each variation, in the traces' order."""
    ports = _port_numbers(port for trace in traces for port in (trace.source, trace.receiver))
    renamed = [f"{port} is port {number}" for port, number in ports.items() if port != str(number)]
    notes = (f"In the S-parameters' names, {listed(renamed)}.",) * bool(renamed)
    variations: dict[str, dict[tuple[int, int], list[Trace]]] = {}
    for trace in traces:
        by_axis = variations.setdefault(trace.variation, {})
        by_axis.setdefault((id(trace.table), trace.axis), []).append(trace)
    check_limit("variations", len(variations), MAX_STATES)
    records = []
    for variation, by_axis in variations.items():
        record = sweep_of_tables([_named_table(found, ports) for found in by_axis.values()])
        records.append(replace(record, variation=variation, notes=notes))
    return records


def _named_table(traces: list[Trace], ports: dict[str, int]) -> Table:
    table, axis = traces[0].table, traces[0].axis
    names = [f"{parameter_name(ports[t.receiver], ports[t.source])} {t.unit}" for t in traces]
    columns = [axis, *(trace.column for trace in traces)]
    rows = [[row[column] for column in columns] for row in table.rows]
    return replace(table, names=[table.names[axis], *names], rows=rows)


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
