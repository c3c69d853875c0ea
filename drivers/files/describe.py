"""Describe any file that trtc reads, for `trtc inspect`."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from trtc_hw.drivers.files.cells import parse_cell_table
from trtc_hw.drivers.files.channels import read_channels
from trtc_hw.drivers.files.kinds import Document, open_document
from trtc_hw.drivers.files.logs.layout import LogLayout
from trtc_hw.drivers.files.logs.pattern_log import PatternLog, open_log, parse_log
from trtc_hw.drivers.files.logs.patterns import format_patterns
from trtc_hw.drivers.files.parsing.binary import ARRAY_SUFFIXES, read_npz
from trtc_hw.drivers.files.parsing.table import table_of_numbers
from trtc_hw.drivers.files.parsing.text import FileError, reading
from trtc_hw.drivers.files.sweep_files import complex_sweep, parse_sweeps
from trtc_hw.drivers.files.sweeps.sweep import SweepRecord
from trtc_hw.drivers.files.toml_file import read_toml
from trtc_hw.drivers.files.weights import read_weights
from trtc_hw.errors import InputError
from trtc_hw.limits import MAX_ELEMENTS, MAX_USERS, check_limit


def describe_file(
    path: str | Path,
    *,
    frequency_hz: float | None = None,
    elements: int | None = None,
    states: int | None = None,
    parameters: Sequence[str] = ("S21",),
    variable: str | None = None,
    layout: LogLayout | None = None,
) -> dict[str, Any]:
    """Return what a file holds, as plain JSON values.

    "kind" is sweep, pattern_log, channels, cell_table, weights, recording, settings or arrays.
    `variable` is as for `read_channels`, and the other options are as for `read_pattern_log`.
    """
    layout = layout or LogLayout()
    with reading(path) as file:
        suffix = file.suffix.lower()
        if suffix == ".npz" and variable is None:
            return _arrays(file)
        if suffix in ARRAY_SUFFIXES:
            return _channels(file, variable, None)
        if suffix.startswith(".sigmf"):
            return _recording(file)
        has_log_options = layout != LogLayout(sheet=layout.sheet)
        document = (
            open_log(file, layout) if has_log_options else open_document(file, None, layout.sheet)
        )
        if has_log_options or document.kind == "pattern_log":
            return _log(*parse_log(document, layout, elements, states, frequency_hz, parameters))
        if document.kind == "sweep":
            return _sweeps(document, frequency_hz)
        if document.kind == "cell_table":
            return _cell(document) | _notes(document.notes)
        if document.kind == "channels":
            return _channels(file, variable, layout.sheet) | _notes(document.notes)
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


def _arrays(path: Path) -> dict[str, Any]:
    arrays = {
        name: {"shape": list(array.shape), "dtype": str(array.dtype)}
        for name, array in read_npz(path).items()
    }
    return {"kind": "arrays", "arrays": arrays}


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


def _channels(path: Path, variable: str | None, sheet: str | None) -> dict[str, Any]:
    channels = read_channels(path, variable=variable, sheet=sheet)
    users, elements = channels.shape
    return {"kind": "channels", "users": users, "elements": elements, "channels": _parts(channels)}


def _weights(document: Document) -> dict[str, Any]:
    table = table_of_numbers(document.text, lambda _, rows: None)
    tiles, groups = (len(set(table.cells(column))) for column in (0, 1))
    check_limit("tiles", tiles, MAX_ELEMENTS)
    check_limit("groups", groups, MAX_USERS)
    weights = read_weights(document.path, tiles, groups)
    return {"kind": "weights", "tiles": tiles, "groups": groups, "weights": _parts(weights)}


def _recording(path: Path) -> dict[str, Any]:
    from trtc_hw.drivers.capture.recordings import read_recording  # which imports this package

    try:
        recording = read_recording(path)
    except InputError as error:
        raise FileError(str(error)) from error  # it names the file already
    return {
        "kind": "recording",
        "sample_rate_hz": recording.sample_rate_hz,
        "captures": len(recording.segments),
        "samples": sum(map(len, recording.segments)),
    }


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
    } | _notes(log.notes)
