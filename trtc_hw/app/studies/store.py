"""A study's folder: what was asked for, and an append-only journal of the finished trials."""

import json
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass
from itertools import product
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from trtc_hw.app.results.npz import check_format_version
from trtc_hw.app.results.run_folder import fresh_folder, locked, now, versions_of
from trtc_hw.app.studies.schema import Study
from trtc_hw.app.studies.trial import Outcome
from trtc_hw.app.validation import changed, parse_settings
from trtc_hw.drivers.files import read_text
from trtc_hw.drivers.files.writing import write_atomically
from trtc_hw.errors import InputError

FORMAT_VERSION = 1
RECORD_FILE = "study.json"
JOURNAL_FILE = "trials.jsonl"
SUMMARY_FILE = "summary.csv"
TRIALS_FILE = "trials.csv"
CONVERGENCE_FILE = "convergence.csv"
PLOT_FILES = ("plot.png", "plot.pdf", "plot.svg")
RESULT_FILES = (SUMMARY_FILE, TRIALS_FILE, CONVERGENCE_FILE, *PLOT_FILES)
_RECORD_FORMAT, _JOURNAL_FORMAT = "trtc-study", "trtc-study-trials"
_LIBRARIES = ("numpy", "scipy", "numba", "cvxpy", "clarabel")

Trials = dict[tuple[int, int], list[Outcome]]  # by point and trial: an outcome for each method


@dataclass(frozen=True)
class Record:
    """The study as its file gave it, the options that replaced its values, and each run of it."""

    name: str
    study: Study
    options: Mapping[str, Any]
    runs: tuple[Mapping[str, Any], ...] = ()


def new_folder(name: str) -> Path:
    """Make a folder under runs/. Studies that start in the same second each get their own."""
    while True:
        folder = fresh_folder(f"study-{name}")
        with _file_errors(folder):
            folder.parent.mkdir(exist_ok=True)
            with suppress(FileExistsError):
                folder.mkdir()
                return folder


@contextmanager
def locked_folder(folder: Path, *, resume: bool) -> Iterator[None]:
    """Keep other processes out of `folder`, which must hold a study if and only if `resume`."""
    if resume and not (folder / RECORD_FILE).is_file():
        raise InputError(f"{folder} holds no {RECORD_FILE}, so there is no study to resume")
    with locked(folder):
        for name in () if resume else (RECORD_FILE, JOURNAL_FILE, *RESULT_FILES):
            if (folder / name).exists():
                advice = ", or add --resume to go on with it" if name == RECORD_FILE else ""
                raise InputError(
                    f"{folder} already holds {name}, and a study is never overwritten: "
                    f"choose another folder{advice}"
                )
        yield


def write_record(folder: Path, record: Record) -> None:
    """Write study.json, with this run added. Its key for the runs is "sittings"."""
    run = {"started": now(), "versions": versions_of(_LIBRARIES)}
    content = _header(_RECORD_FORMAT) | {
        "name": record.name,
        "study": record.study.model_dump(),
        "options": record.options,
        "sittings": [*record.runs, run],
    }
    write_atomically(folder / RECORD_FILE, json.dumps(content, indent=2) + "\n")


def read_record(folder: Path) -> Record:
    path = folder / RECORD_FILE
    content = _checked_header(path, read_text(path), _RECORD_FORMAT)
    kinds = {"name": str, "study": dict, "options": dict, "sittings": list}
    for key, kind in kinds.items():
        if not isinstance(content.get(key), kind):
            raise InputError(f"{path} is damaged: {key!r} is missing or of the wrong kind")
    study = parse_settings(Study, content["study"], path)
    return Record(content["name"], study, content["options"], tuple(content["sittings"]))


def read_finished(folder: Path) -> tuple[Study, Trials]:
    """A study that has run to its end, and its trials."""
    record = read_record(folder)
    study = changed(record.study, **record.options)
    with _file_errors(folder / JOURNAL_FILE):
        trials, _ = _read_journal(folder / JOURNAL_FILE, study)
    if not all(key in trials for key in product(range(len(study.points())), range(study.trials))):
        raise InputError(f"the study in {folder} has not finished: go on with --resume")
    return study, trials


@contextmanager
def open_journal(
    folder: Path, study: Study
) -> Iterator[tuple[Trials, Callable[[int, int, list[Outcome]], None]]]:
    """Yield the trials finished so far, and a function that adds one to them and to the file."""
    path = folder / JOURNAL_FILE
    if not path.exists():
        write_atomically(path, json.dumps(_header(_JOURNAL_FORMAT)) + "\n")
    with ExitStack() as stack:
        with _file_errors(path):
            trials, whole_bytes = _read_journal(path, study)
            file = stack.enter_context(path.open("ab", buffering=0))
            file.truncate(whole_bytes)

        def keep(point: int, trial: int, outcomes: list[Outcome]) -> None:
            entries = dict(zip(study.methods, map(_entry, outcomes), strict=True))
            line = json.dumps({"point": point, "trial": trial, "outcomes": entries}) + "\n"
            left = line.encode()
            with _file_errors(path):
                while left:
                    left = left[file.write(left) :]
            trials[point, trial] = outcomes

        yield trials, keep


@contextmanager
def _file_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot use {path}: {error.strerror}") from error


def _read_journal(path: Path, study: Study) -> tuple[Trials, int]:
    """The trials, and the length of the file without a last line that a crash cut short."""
    trials: Trials = {}
    points, outcome = range(len(study.points())), TypeAdapter(Outcome)
    with path.open("rb") as file:
        header = file.readline()
        _checked_header(path, header if header.endswith(b"\n") else "", _JOURNAL_FORMAT)
        whole_bytes = len(header)
        for number, line in enumerate(file, 2):
            if not line.endswith(b"\n"):
                break
            whole_bytes += len(line)
            if line.isspace():
                continue
            try:
                entry = json.loads(line, parse_float=_finite, parse_constant=_finite)
                entries = [entry["outcomes"][method] for method in study.methods]
                outcomes = [outcome.validate_python(fields) for fields in entries]
                if entries != [_entry(each) for each in outcomes]:  # a key is missing or unknown
                    raise ValueError(line)
                trials[points.index(entry["point"]), int(entry["trial"])] = outcomes
            except (ValueError, KeyError, TypeError):
                raise InputError(
                    f"{path}, line {number}, is damaged: delete it, and that trial will run again"
                ) from None
    return trials, whole_bytes


def _finite(text: str) -> float:
    if not math.isfinite(value := float(text)):
        raise ValueError(text)
    return value


def _entry(outcome: Outcome) -> dict[str, Any]:
    if outcome.error:
        return {"error": outcome.error}
    unused = ("error",) if outcome.history else ("error", "history")
    fields = asdict(outcome).items()
    return {key: value for key, value in fields if key not in unused and value is not None}


def _header(kind: str) -> dict[str, Any]:
    return {"format": kind, "format_version": FORMAT_VERSION, "simulated": True}


def _checked_header(path: Path, text: str | bytes, kind: str) -> dict[str, Any]:
    try:
        content = json.loads(text)
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}") from error
    if not isinstance(content, dict) or content.get("format") != kind:
        raise InputError(f"{path} was not written by `trtc study`")
    check_format_version(path, content.get("format_version"), FORMAT_VERSION)
    return content
