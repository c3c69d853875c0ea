"""The `inspect` command."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from trtc_hw.app.bench import load_bench
from trtc_hw.app.bench.experiment import User
from trtc_hw.app.cli import log_options, output
from trtc_hw.app.cli.output import AsJson
from trtc_hw.app.results.npz import RESULT_FILE, is_result, load_result
from trtc_hw.app.results.result import Result
from trtc_hw.app.results.run_folder import RECORD_FILE, SCAN_FILE
from trtc_hw.app.results.summary import summarise
from trtc_hw.app.scans.outcome import is_scan, load_scan
from trtc_hw.app.scans.summary import summarise_scan
from trtc_hw.drivers.files import LogLayout, describe_file
from trtc_hw.drivers.files.parsing.text import listed, read_bytes, reading
from trtc_hw.errors import InputError
from trtc_hw.units import power_db

SLICE_HELP = "The part of the array to read: an index from 0, a range or a colon for each axis."
_SHOWN_VALUES = 6
_SHOWN_WHOLE = ("users", "columns", "fields", "files")


def inspect(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="Any file or folder that trtc reads or writes.")
    ],
    frequency_hz: Annotated[
        float | None, typer.Option(help="The working frequency, for a log that has several.")
    ] = None,
    elements: Annotated[
        int | None, typer.Option(help="The number of elements in a log's patterns.")
    ] = None,
    bits: Annotated[
        int | None, typer.Option(min=1, max=8, help="The bits of each cell in a log's patterns.")
    ] = None,
    parameter: log_options.Parameters = None,
    variable: Annotated[
        str | None, typer.Option(help="The name of a matrix in a .mat or .npz file.")
    ] = None,
    array_slice: Annotated[
        str | None, typer.Option("--slice", metavar=":,:,0", help=SLICE_HELP)
    ] = None,
    pattern_column: log_options.PatternColumn = None,
    pattern_format: log_options.PatternFormat = None,
    reading_column: log_options.ReadingColumns = None,
    unit: log_options.Unit = None,
    where: log_options.Where = None,
    ignore_column: log_options.IgnoreColumns = None,
    skip_unreadable: log_options.SkipUnreadable = False,
    sheet: log_options.Sheet = None,
    trace_point: log_options.TracePoint = None,
    as_json: AsJson = False,
) -> None:
    """Show what is read from a measurement file, or from a stored result."""
    has_result = (file / RESULT_FILE).exists() if file.is_dir() else is_result(file)
    if has_result and variable is None:
        _inspect_result(load_result(file), as_json)
        return
    layout = LogLayout(
        pattern_column=pattern_column,
        pattern_format=pattern_format,
        reading_columns=reading_column or (),
        unit=unit,
        where=where or (),
        ignore_columns=ignore_column or (),
        skip_unreadable=skip_unreadable,
        sheet=sheet,
        trace_point=trace_point,
    )
    found = (
        _scan(file)
        or _folder(file)
        or _received(file)
        or _packets(file)
        or describe_file(
            file,
            frequency_hz=frequency_hz,
            elements=elements,
            states=bits and 2**bits,
            parameters=parameter or ("S21",),
            variable=variable,
            layout=layout,
            array_slice=array_slice,
        )
    )
    if found["kind"] == "settings" and "surface" in map(str.lower, found["settings"]):
        load_bench(file)  # checks the keys, as the bench commands do
    if found.get("format") == "trtc-air":
        from trtc_hw.app.transfer.settings import describe_settings  # It loads the receiver.

        found = describe_settings(file)
    if as_json:
        output.print_json(found)
    else:
        output.out.print("\n".join(_lines(found)))


def _scan(path: Path) -> dict[str, Any] | None:
    is_finished = (path / SCAN_FILE).exists() if path.is_dir() else is_scan(path)
    return {"kind": "scan", **summarise_scan(load_scan(path))} if is_finished else None


def _folder(path: Path) -> dict[str, Any] | None:
    """Describe a folder by its record, such as a study's, a transfer's or a stopped run's."""
    if not path.is_dir():
        return None
    files = sorted(f.name + "/" * f.is_dir() for f in path.iterdir() if f.name[0] != ".")
    for name in (RECORD_FILE, "study.json"):
        if name in files:
            return describe_file(path / name) | {"kind": "folder", "files": files}
    raise InputError(
        f"{path} is a folder with no {RECORD_FILE} or study.json; name one of its files: "
        f"{listed(files) or 'it has none'}"
    )


def _received(path: Path) -> dict[str, Any] | None:
    """What a user received may be any bytes, so only its place shows what it is."""
    folder = path.absolute().parent
    if folder.name != "received" or not (folder.parent / RECORD_FILE).exists():
        return None
    with reading(path):
        content = b"" if path.is_file() and not path.stat().st_size else read_bytes(path)
    return {
        "kind": "received",
        "bytes": len(content),
        "sha256": hashlib.sha256(content).hexdigest(),
    }


def _packets(path: Path) -> dict[str, Any] | None:
    """The packets that an unfinished transfer has delivered."""
    from trtc_hw.app.transfer.packet_log import FORMAT, read_packet_log  # It loads the receiver.

    if path.suffix != ".jsonl" or not path.is_file():
        return None
    with reading(path), path.open("rb") as file:
        if f'"{FORMAT}"'.encode() not in file.read(64):
            return None
    log = read_packet_log(path)
    counts = {user: len(payloads) for user, payloads in log.payloads.items()}
    return {"kind": "packets", "files_sha256": list(log.digests), "packets": counts}


def _inspect_result(result: Result, as_json: bool) -> None:
    summary: dict[str, Any] = {"kind": "result", **summarise(result)}
    users = result.experiment.users
    for facts, user in zip(summary["users"], users, strict=True):
        facts |= {"parameter": user.parameter, "position_m": user.position_m}
    output.print_summary(as_json, summary)
    if not as_json:
        # A matrix or a log may not give the S-parameters, and every user then has the default.
        was_measured = result.experiment.analyser is not None
        has_parameters = was_measured or any(user.parameter != User().parameter for user in users)
        output.out.print("users:")
        for index, user in enumerate(users):
            parameter = f", {user.parameter}" * (has_parameters and not result.experiment.radio)
            place = f", at {list(user.position_m)} m" if user.position_m else ""
            output.out.print(f"  {index}: {user.name}, group {user.group}{parameter}{place}")


def _lines(found: Mapping[str, Any], indent: str = "") -> Iterator[str]:
    for key, value in found.items():
        if isinstance(value, dict) and set(value) == {"re", "im"}:
            level_db = power_db(np.square(value["re"]) + np.square(value["im"]))
            size = " x ".join(map(str, level_db.shape))
            levels = f"{level_db.min():.2f} to {level_db.max():.2f} dB"
            yield f"{indent}{key}: {size} complex values, {levels}"
        elif isinstance(value, dict):
            yield f"{indent}{key}:"
            yield from _lines(value, f"{indent}  ")
        elif isinstance(value, list) and value and all(isinstance(one, dict) for one in value):
            shown = {str(n): one for n, one in enumerate(value[:_SHOWN_VALUES])}
            yield from _lines({key: shown}, indent)
            if len(value) > len(shown):
                yield f"{indent}  and {len(value) - len(shown):,} more, which --json lists"
        elif key in ("notes", "findings") and not indent:
            yield from (f"* {note}" for note in value)
        elif isinstance(value, list) and len(value) > _SHOWN_VALUES and key not in _SHOWN_WHOLE:
            yield f"{indent}{key}: {len(value)} values, from {value[0]} to {value[-1]}"
        else:
            text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
            yield f"{indent}{key}: {text}"
