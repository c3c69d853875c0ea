"""The journal: every raw reading, appended to a JSON Lines file as it arrives."""

import json
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from io import DEFAULT_BUFFER_SIZE, FileIO
from pathlib import Path

import numpy as np

from trtc_hw.calibration.acquire.instruments import Reading, Record
from trtc_hw.errors import InputError, writing_to

FORMAT = "trtc-readings"
FORMAT_VERSION = 1
SYNC_INTERVAL_S = 1.0


@contextmanager
def open_journal(path: Path, *, simulated: bool) -> Iterator[Record]:
    """Yield a function that appends one reading. An existing journal is continued."""
    with writing_to(path):
        file = path.open("a+b", buffering=0)
    with file:
        # A last line with no end was in flight when a process died; the next must not join it.
        kept = _length_of_whole_lines(file)
        file.truncate(kept)
        with _synced_each_second(file.fileno(), path) as written:

            def append(entry: dict[str, object]) -> None:
                line = json.dumps(entry, separators=(",", ":")).encode() + b"\n"
                with writing_to(path):
                    while line:  # A disk that is nearly full takes part of it.
                        line = line[file.write(line) :]
                written()

            if not kept:
                append({"format": FORMAT, "format_version": FORMAT_VERSION, "simulated": simulated})
            yield lambda reading: append(_entry(reading))


def _length_of_whole_lines(file: FileIO) -> int:
    end = file.seek(0, os.SEEK_END)
    while end:
        start = file.seek(max(end - DEFAULT_BUFFER_SIZE, 0))
        if length := file.read(end - start).rfind(b"\n") + 1:
            return start + length
        end = start
    return 0


@contextmanager
def _synced_each_second(descriptor: int, path: Path) -> Iterator[Callable[[], None]]:
    """Yield a function to call after each write. A thread does the waiting for the disk."""
    dirty, closing, failures = threading.Event(), threading.Event(), list[OSError]()

    def sync() -> None:
        last = False
        while not last:
            last = closing.wait(SYNC_INTERVAL_S)
            if dirty.is_set():
                dirty.clear()
                try:
                    os.fsync(descriptor)
                except OSError as error:
                    failures.append(error)

    def raise_failure() -> None:
        if failures:
            with writing_to(path):
                raise failures[0]

    def written() -> None:
        dirty.set()
        raise_failure()

    thread = threading.Thread(target=sync, name="journal sync", daemon=True)
    thread.start()
    try:
        yield written
    finally:
        closing.set()
        thread.join()
    raise_failure()


def read_journal(path: Path) -> list[Reading]:
    """Every whole reading in the journal, in the order taken."""
    return list(journal_readings(path))


def journal_readings(path: Path) -> Iterator[Reading]:
    """The same, one at a time, for a journal that is too long to hold."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    with file:
        for number, line in enumerate((line for line in file if line.endswith(b"\n")), 1):
            try:
                entry = json.loads(line)
                header = (entry["format"], entry["format_version"]) if number == 1 else None
                if header is None:
                    yield _reading(entry)
            except (ValueError, KeyError, TypeError) as error:
                raise InputError(f"{path}, line {number}: not a journal entry") from error
            if header not in (None, (FORMAT, FORMAT_VERSION)):
                raise InputError(f"{path} is not a journal of format version {FORMAT_VERSION}")


def _entry(reading: Reading) -> dict[str, object]:
    return {
        "stage": reading.stage,
        "row": reading.row,
        "time_s": reading.time_s,
        "users": reading.users,
        "states": reading.states.tolist(),
        "re": reading.values.real.tolist(),
        "im": reading.values.imag.tolist(),
    }


def _reading(entry: dict[str, object]) -> Reading:
    return Reading(
        stage=str(entry["stage"]),
        row=np.array(entry["row"], dtype=int).item(),
        time_s=np.array(entry["time_s"], dtype=float).item(),
        users=tuple(np.array(entry["users"], dtype=int).tolist()),
        states=np.array(entry["states"], dtype=np.uint8),
        values=np.array(entry["re"], dtype=float) + 1j * np.array(entry["im"], dtype=float),
    )
