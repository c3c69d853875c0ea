"""Describe any file that trtc reads, for `trtc inspect`."""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from trtc_hw.drivers.files.cells import parse_cell_table
from trtc_hw.drivers.files.channels import ChannelFile, read_channel_file
from trtc_hw.drivers.files.kinds import Document, open_document
from trtc_hw.drivers.files.logs.arrays import holds_log
from trtc_hw.drivers.files.logs.layout import LogLayout, declared_states
from trtc_hw.drivers.files.logs.pattern_log import (
    AS_LINEAR,
    NO_SCALE,
    PatternLog,
    open_log,
    parse_log,
)
from trtc_hw.drivers.files.logs.patterns import format_patterns, parse_patterns
from trtc_hw.drivers.files.own_files import describe_output, describe_own_text
from trtc_hw.drivers.files.parsing.columns import words
from trtc_hw.drivers.files.parsing.table import table_of_numbers, without_comments
from trtc_hw.drivers.files.parsing.text import read_bytes, reading
from trtc_hw.drivers.files.parsing.workspace import ARRAY_SUFFIXES, Workspace, read_workspace
from trtc_hw.drivers.files.sweep_files import complex_sweep, parse_sweeps
from trtc_hw.drivers.files.sweeps.spectrum import parse_spectrum
from trtc_hw.drivers.files.sweeps.sweep import SweepRecord
from trtc_hw.drivers.files.toml_file import read_toml
from trtc_hw.drivers.files.weights import read_weights
from trtc_hw.limits import MAX_ELEMENTS, MAX_USERS, check_limit
from trtc_hw.units import power_db

_SCAN_OF_ANGLES = re.compile(r"# trtc-hw scan log.*,azimuth_deg,elevation_deg,", re.DOTALL)
_ONE_DIRECTION = "This is a scan of several directions. `trtc fit` takes one, chosen with --where."


def describe_file(
    path: str | Path,
    *,
    frequency_hz: float | None = None,
    elements: int | None = None,
    states: int | None = None,
    parameters: Sequence[str] = ("S21",),
    variable: str | None = None,
    layout: LogLayout | None = None,
    array_slice: str | None = None,
) -> dict[str, Any]:
    """Return what a file holds, as plain JSON values.

    "kind" is sweep, spectrum, pattern_log, patterns, channels, cell_table, weights, recording,
    settings or arrays; or record, journal, codes, table, report, figure or firmware for what trtc
    wrote. `variable` and `array_slice` are as for `read_channels`, and the other options are as
    for `read_pattern_log`.
    """
    # That package imports this one.
    from trtc_hw.drivers.capture.recordings import describe_recording, is_recording

    layout = layout or LogLayout()
    has_log_options = layout != LogLayout(sheet=layout.sheet)

    def log(source: Document | Workspace, layout: LogLayout = layout) -> dict[str, Any]:
        return _log(*parse_log(file, source, layout, elements, states, frequency_hz, parameters))

    def channels() -> dict[str, Any]:
        sheet = layout.sheet
        return _channels(
            read_channel_file(file, variable=variable, sheet=sheet, array_slice=array_slice)
        )

    if is_recording(Path(path)):
        return describe_recording(Path(path))
    with reading(path) as file:
        if variable is not None or array_slice is not None:
            return channels()
        if has_log_options:
            return log(open_log(file, layout))
        if file.suffix.lower() in ARRAY_SUFFIXES:
            workspace = read_workspace(file)
            if holds_log(workspace) and not _is_ours(workspace):
                return log(workspace)
            return _arrays(workspace) if file.suffix.lower() == ".npz" else channels()
        if found := describe_output(file, read_bytes(file)):
            return found
        document = open_document(file, None, layout.sheet)
        if found := describe_own_text(document):
            return found
        if document.kind == "pattern_log" and _SCAN_OF_ANGLES.search(document.text[:1000]):
            found = log(document, LogLayout(ignore_columns=("azimuth_deg", "elevation_deg")))
            return found | _notes([*found["notes"], _ONE_DIRECTION])
        if document.kind == "pattern_log":
            return _form(document, elements, states) or log(document)
        if document.kind == "spectrum":
            return _spectrum(document, frequency_hz)
        if document.kind == "sweep":
            return _sweeps(document, frequency_hz)
        if document.kind == "cell_table":
            return _cell(document) | _notes(document.notes)
        if document.kind == "channels":
            return channels()
        if document.kind == "weights":
            return _weights(document)
        if document.kind == "settings":
            # Dates and times become text.
            settings = json.loads(json.dumps(read_toml(file), default=str))
            return {"kind": "settings", "settings": settings}
        raise document.wrong_kind(None)


def _notes(notes: Sequence[str]) -> dict[str, Any]:
    return {"notes": list(notes)} if notes else {}


def _parts(values: NDArray[Any]) -> dict[str, Any]:
    return {"re": values.real.tolist(), "im": values.imag.tolist()}


def _arrays(workspace: Workspace) -> dict[str, Any]:
    arrays = {
        name: {"shape": list(array.shape), "dtype": str(array.dtype)}
        for name, array in workspace.arrays.items()
    }
    marks = {key: workspace.arrays.get(key) for key in ("format", "format_version", "simulated")}
    ours = {key: mark.item() for key, mark in marks.items() if mark is not None and not mark.ndim}
    return {"kind": "arrays", **(ours if _is_ours(workspace) else {}), "arrays": arrays} | _notes(
        [f"Not read: {name}." for name in workspace.unread]
    )


def _is_ours(workspace: Workspace) -> bool:
    return str(workspace.arrays.get("format")).startswith("trtc-")


def _sweeps(document: Document, frequency_hz: float | None) -> dict[str, Any]:
    records = parse_sweeps(document)
    found = {record.variation: _sweep(record, frequency_hz) for record in records}
    body = {"variations": found} if len(records) > 1 else found[records[0].variation]
    notes = [*document.notes, *records[0].notes]
    if phaseless := sorted({name for record in records for name in record.phaseless}):
        notes.append(f"Left out, for lack of a phase: {', '.join(phaseless)}.")
    return {"kind": "sweep"} | body | _notes(notes)


def _sweep(record: SweepRecord, frequency_hz: float | None) -> dict[str, Any]:
    sweep = complex_sweep(record)
    if frequency_hz is not None:
        sweep.check_covers(frequency_hz)
    return {
        "ports": sweep.port_count,
        "reference_ohm": np.array(sweep.reference_ohm).tolist(),
        "frequency_hz": sweep.frequency_hz.tolist(),
        "parameters": {name: _parts(trace) for name, trace in sweep.parameters.items()},
    }


def _spectrum(document: Document, frequency_hz: float | None) -> dict[str, Any]:
    spectrum = parse_spectrum(document.text, document.lines)
    found = {"kind": "spectrum", "frequency_hz": spectrum.frequency_hz.tolist()}
    levels = {"power_dbm": spectrum.power_w}
    if frequency_hz is not None:
        levels["reading_dbm"] = np.array(spectrum.tone_w(frequency_hz))
    return found | {name: (power_db(w) + 30).round(9).tolist() for name, w in levels.items()}


def _channels(found: ChannelFile) -> dict[str, Any]:
    users, elements = found.channels.shape
    facts = {"kind": "channels", "read": found.source, "users": users, "elements": elements}
    return facts | {"channels": _parts(found.channels)} | _notes(found.findings)


def _form(document: Document, elements: int | None, states: int | None) -> dict[str, Any] | None:
    """Describe patterns with no readings: a form of `trtc patterns`, or a list of named ones."""
    (_, header), *body = list(without_comments(document.lines)) or [(0, "")]
    named = header.split(",")[1:] == ["name"]
    rows = [re.fullmatch(r"(0[xb]\w+)" + (",(.*)" if named else ",*"), text) for _, text in body]
    if not rows or not all(rows):
        return None
    states = states or declared_states(header) or 2
    cells, lines = [row[1] for row in rows if row], [line for line, _ in body]
    count = parse_patterns(cells, lines, elements=elements, states=states, form=None).shape[1]
    found = {"kind": "patterns", "rows": len(cells), "elements": count, "states": states}
    if not named:
        return found | {"patterns": cells} | _notes(["Fill in the readings, for `trtc fit`."])
    names, simulated = [row[2] for row in rows if row], document.text.startswith("# SIMULATED")
    return found | {"simulated": simulated, "patterns": cells, "names": names}


def _weights(document: Document) -> dict[str, Any]:
    table = table_of_numbers(document.text, lambda _, rows: None)
    counts = {" ".join(words(n)): len(set(table.cells(c))) for c, n in enumerate(table.names)}
    tiles, groups = counts.get("tile", len(table.rows)), counts.get("group", 1)
    check_limit("tiles", tiles, MAX_ELEMENTS)
    check_limit("groups", groups, MAX_USERS)
    weights = read_weights(document.path, tiles, groups)
    return {"kind": "weights", "tiles": tiles, "groups": groups, "weights": _parts(weights)}


def _cell(document: Document) -> dict[str, Any]:
    cell = parse_cell_table(document)
    return {
        "kind": "cell_table",
        "states": cell.state_count,
        "transmission": _parts(cell.transmission),
        "bias": cell.bias.tolist(),
    }


def _log(log: PatternLog, states: int) -> dict[str, Any]:
    return {
        "kind": "pattern_log",
        "rows": len(log.patterns),
        "elements": log.patterns.shape[1],
        "states": states,
        "users": list(log.users),
        "power_only": log.power_only,
        "in_watts": log.in_watts,
        "simulated": log.simulated,
        "frequency_hz": log.frequency_hz,
        "patterns": format_patterns(log.patterns, states),
        "readings": {"power": log.readings.tolist()} if log.power_only else _parts(log.readings),
    } | _notes([*log.notes, *[AS_LINEAR] * log.may_be_db, *[NO_SCALE] * log.from_radio])
