"""Run folders. Each records how its command ended, and none is ever overwritten."""

import json
import platform
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime
from importlib import metadata
from itertools import count
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from trtc_hw import __version__
from trtc_hw.app.notebook import in_a_notebook
from trtc_hw.app.results.npz import RESULT_FILE, check_format_version, save_result
from trtc_hw.app.results.result import Result
from trtc_hw.app.results.summary import summarise
from trtc_hw.app.signals import uninterrupted
from trtc_hw.drivers.files import read_text
from trtc_hw.drivers.files.writing import write_atomically
from trtc_hw.errors import InputError, full_message

FORMAT = "trtc-run"
FORMAT_VERSION = 1
RECORD_FILE = "run.json"
BENCH_FILE = "bench.used.toml"
EARLIER_BENCH_FILE = "bench.earlier.toml"
JOURNAL_FILE = "readings.jsonl"
TRACE_FILE = "trace.jsonl"
REPORT_FILE = "report.html"
WEIGHTS_FILE = "weights.csv"
CODES_FILE = "codes.csv"
SWEEPS_FOLDER = "sweeps"
SCAN_FILE = "scan.npz"
SCAN_LOG_FILE = "scan.csv"
_LOCK_FILE = ".lock"
_OURS = (
    *(RECORD_FILE, RESULT_FILE, BENCH_FILE, JOURNAL_FILE, TRACE_FILE),
    *(REPORT_FILE, WEIGHTS_FILE, CODES_FILE, SWEEPS_FOLDER, SCAN_FILE, SCAN_LOG_FILE),
)
_LIBRARIES = ("numpy", "scipy", "numba", "cvxpy", "pyserial", "pyvisa", "pyvisa-py", "scikit-rf")


class RunFolder:
    def __init__(self, path: Path, record: dict[str, Any]) -> None:
        self.path, self.record = path, record

    def note(self, **facts: object) -> None:
        """Add to run.json."""
        self.record |= facts
        write_atomically(self.path / RECORD_FILE, json.dumps(self.record, indent=2) + "\n")

    def save(self, result: Result) -> Result:
        save_result(self.path / RESULT_FILE, result)
        self.note(
            simulated=result.simulated,
            experiment=result.experiment.model_dump(mode="json"),
            summary=summarise(result),
        )
        return result


def fresh_folder(command: str) -> Path:
    """A name under runs/ that nothing has yet."""
    return unused_path(Path("runs") / f"{datetime.now():%Y%m%d-%H%M%S}-{command}")


def unused_path(path: str | Path) -> Path:
    """`path`, or else the first of NAME-2, NAME-3 and so on that does not exist.

    With it, a script or a notebook's cell can be run again, and keeps what it stored before.
    """
    path = Path(path)
    numbered = (path.with_stem(f"{path.stem}-{number}") for number in count(2))
    return next(other for other in numbered if not other.exists()) if path.exists() else path


def check_unused(path: Path) -> None:
    if path.exists():
        raise InputError(
            f"{path} exists, and is never overwritten: choose another name{_hint(path)}"
        )


def _hint(path: Path) -> str:
    return f", as app.unused_path({str(path)!r}) does" if in_a_notebook() else ""


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make `folder` if need be, and keep other processes out of it."""
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(folder / _LOCK_FILE, timeout=0))
        except Timeout:
            raise InputError(f"another process is running in {folder}") from None
        except OSError as error:
            raise InputError(f"cannot write in the folder {folder}: {error.strerror}") from error
        yield


def versions_of(libraries: Iterable[str]) -> dict[str, str]:
    return {"trtc-hw": __version__} | {name: metadata.version(name) for name in libraries}


def now() -> str:
    return datetime.now().astimezone().isoformat(timespec="seconds")


@contextmanager
def open_run_folder(path: str | Path, command: str, *, resume: bool = False) -> Iterator[RunFolder]:
    """Claim a folder for one command, and record there how that command ends."""
    path = Path(path)
    if resume:
        read_record(path)  # so that a mistyped name leaves no empty folder behind
    with locked(path):
        folder = RunFolder(path, _reopened(path, command) if resume else _new(path, command))
        folder.note(outcome="running", error=None)
        try:
            yield folder
        except BaseException as error:
            outcome = "interrupted" if isinstance(error, KeyboardInterrupt) else "failed"
            with uninterrupted(), suppress(InputError):  # a full disk must not hide the first fault
                folder.note(outcome=outcome, error=full_message(error), ended=now())
            raise
        folder.note(outcome="done", ended=now())


def read_record(folder: Path) -> dict[str, Any]:
    """The contents of a folder's run.json."""
    path = folder / RECORD_FILE
    try:
        record = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: {error.msg}") from error
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise InputError(f"{path} is not the record of a trtc-hw run")
    check_format_version(path, record.get("format_version"), FORMAT_VERSION)
    return record


def _new(path: Path, command: str) -> dict[str, Any]:
    for name in _OURS:
        if (path / name).exists():
            raise InputError(
                f"{path} already holds {name}, and a run is never overwritten: "
                f"choose another folder{_hint(path)}"
            )
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "command": command,
        "started": now(),
        "platform": platform.platform(),
        "versions": versions_of(_LIBRARIES) | {"python": platform.python_version()},
    }


def _reopened(path: Path, command: str) -> dict[str, Any]:
    record = read_record(path)
    if record["command"] != command:
        raise InputError(f"{path} was begun by `trtc {record['command']}`: resume it with that")
    lacks_files = (record.get("summary") or {}).get("complete") is False  # a transfer that gave up
    if record["outcome"] == "done" and not lacks_files:
        raise InputError(f"the run in {path} has finished, so there is nothing to resume")
    stop = {key: record.get(key) for key in ("outcome", "error", "ended")}
    return record | {"resumed": [*record.get("resumed", ()), {"at": now(), "after": stop}]}
