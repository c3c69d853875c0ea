"""The byte log: a record of the bytes that pass between the drivers and their devices.

It is JSON Lines: a header, then a line for each `TraceEvent`.

    {"format": "trtc-trace", "format_version": 1}
    {"time_s": 0.0013, "device": "vna", "event": "sent", "text": "*IDN?\\n"}

Bytes that are not printable ASCII, CR or LF are stored as `hex` in place of `text`. A last line
that a crash cut short is ignored.
"""

import json
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Literal, NamedTuple

from trtc_hw.drivers.files.parsing.text import LineError, read_bytes, reading
from trtc_hw.errors import writing_to

# Called with the device ("surface" or "vna"), the event and its bytes. A driver reports "open"
# for each connection that it makes, with no bytes.
Trace = Callable[[str, Literal["open", "sent", "received"], bytes], None]

_HEADER = {"format": "trtc-trace", "format_version": 1}


class TraceEvent(NamedTuple):
    """One line of the byte log."""

    device: str
    event: str  # "open", "sent" or "received", as the host sees it
    data: bytes
    time_s: float  # since its recording began


@contextmanager
def record_trace(path: str | Path) -> Iterator[Trace]:
    """Yield a `Trace` that appends each event to a JSON Lines file as it happens.

    A write that fails ends the recording, and is raised only when the block is left: a full disk
    must not stop the commands that make the bench safe.
    """
    path, lock, began = Path(path), threading.Lock(), time.monotonic()
    failures: list[OSError] = []
    with writing_to(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        is_new = _keep_whole_lines(path) == 0
        file = path.open("ab")

    def append(entry: dict[str, object]) -> None:
        with lock:
            if not failures and not file.closed:
                try:
                    file.write(json.dumps(entry).encode() + b"\n")
                    file.flush()
                except OSError as error:
                    failures.append(error)

    def trace(device: str, event: str, data: bytes) -> None:
        time_s = round(time.monotonic() - began, 6)
        append({"time_s": time_s, "device": device, "event": event, **_as_text_or_hex(data)})

    try:
        if is_new:
            append(_HEADER)
        yield trace
    finally:
        with lock, suppress(OSError):
            file.close()
    if failures:
        with writing_to(path):
            raise failures[0]


def read_trace(path: str | Path) -> list[TraceEvent]:
    """Every event in a recording. A last line that a crash cut short is left out."""
    with reading(path) as file:
        first, *lines = read_bytes(file).split(b"\n")
        _check_header(first)
        events = []
        for number, line in enumerate(lines, 2):
            try:
                events.append(_event(line))
            except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
                if line.strip() and number <= len(lines):
                    raise LineError(number, "this is not a trace event") from None
        return events


def _keep_whole_lines(path: Path) -> int:
    """Cut an unfinished last line from an existing log, and return the length that remains."""
    if not path.is_file() or path.stat().st_size == 0:
        return 0
    with reading(path), path.open("r+b") as file:
        _check_header(file.readline(1000))
        file.seek(0)
        return file.truncate(sum(len(line) for line in file if line.endswith(b"\n")))


def _check_header(line: bytes) -> None:
    with suppress(ValueError, RecursionError):
        if json.loads(line) == _HEADER:
            return
    raise LineError(1, f"this is not a trace of format version {_HEADER['format_version']}")


def _as_text_or_hex(data: bytes) -> dict[str, str]:
    if data.isascii() and data.translate(None, b"\r\n").decode().isprintable():
        return {"text": data.decode()}
    return {"hex": data.hex()}


def _event(line: bytes) -> TraceEvent:
    entry = json.loads(line)
    if entry["event"] not in ("open", "sent", "received") or not isinstance(entry["device"], str):
        raise ValueError
    data = bytes.fromhex(entry["hex"]) if "hex" in entry else entry["text"].encode("ascii")
    return TraceEvent(entry["device"], entry["event"], data, float(str(entry["time_s"])))
