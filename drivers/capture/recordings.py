"""SigMF recordings: written capture by capture, and read in slices."""

import json
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from trtc_hw import __version__
from trtc_hw.arrays import ComplexArray, positive_number, whole_number
from trtc_hw.drivers.files.parsing.text import read_text
from trtc_hw.drivers.files.writing import write_atomically
from trtc_hw.errors import InputError, writing_to

EXTENSION, EXTENSION_VERSION = "trtc", "1.0.0"
META_SUFFIX, DATA_SUFFIX, ARCHIVE_SUFFIX = ".sigmf-meta", ".sigmf-data", ".sigmf"


class Recorder:
    """Appends captures to `stem`.sigmf-data. `fields` go into the metadata, as trtc:NAME."""

    def __init__(
        self, stem: Path, sample_rate_hz: float, frequency_hz: float, fields: Mapping[str, Any]
    ) -> None:
        self._stem, self._frequency_hz = stem, frequency_hz
        self._captures: list[dict[str, Any]] = []
        self._count = 0
        self._global = {f"{EXTENSION}:{name}": value for name, value in fields.items()} | {
            "core:datatype": "cf32_le",
            "core:sample_rate": sample_rate_hz,
            "core:recorder": f"trtc-hw {__version__}",
            "core:extensions": [
                {"name": EXTENSION, "version": EXTENSION_VERSION, "optional": True}
            ],
        }

    def append(self, samples: ComplexArray) -> None:
        if not samples.size:
            return
        path = self._stem.with_suffix(DATA_SUFFIX)
        with writing_to(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("ab" if self._count else "xb") as file:
                file.write(samples.astype("<c8").tobytes())
        self._captures.append(
            {
                "core:sample_start": self._count,
                "core:frequency": self._frequency_hz,
                "core:datetime": f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%S.%fZ}",
            }
        )
        self._count += samples.size
        if len(self._captures) == 1:  # so that even a killed process leaves a readable recording
            self.close()

    def close(self) -> None:
        """Write the metadata, which lists where each capture starts."""
        from sigmf import SigMFFile

        if self._captures:
            tables = {"global": self._global, "captures": self._captures, "annotations": []}
            write_atomically(self._stem.with_suffix(META_SUFFIX), SigMFFile(tables).dumps() + "\n")


@dataclass(frozen=True)
class Segment:
    """One unbroken capture of a recording. A slice of it is read from the disk when asked for."""

    file: Any
    first: int
    count: int

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, span: slice) -> ComplexArray:
        start, stop, _ = span.indices(self.count)
        return np.asarray(self.file.read_samples(self.first + start, stop - start))


@dataclass(frozen=True)
class Recording:
    sample_rate_hz: float
    segments: tuple[Segment, ...]
    fields: dict[str, Any]  # those named trtc:NAME, by NAME


def read_recording(path: str | Path) -> Recording:
    """Open a SigMF recording of one complex channel, by either of its files or as an archive."""
    path = Path(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of a cut-off file, whose loss is reported by packet
            return _recording(_opened(path))
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except Exception as error:  # the library lets any error of a malformed file through
        raise InputError(f"{path} is not a readable SigMF recording: {error}") from error


def _opened(path: Path) -> Any:
    """No checksum is tested: it would refuse a cut-off recording whole, and packets have CRCs."""
    from sigmf.sigmffile import SigMFFile, fromarchive

    if path.suffix.lower() == ARCHIVE_SUFFIX:
        return fromarchive(str(path), skip_checksum=True)
    stem = path.with_suffix("") if path.suffix.lower() in (META_SUFFIX, DATA_SUFFIX) else path
    meta, data = (_beside(stem, suffix) for suffix in (META_SUFFIX, DATA_SUFFIX))
    if not data.stat().st_size:
        raise InputError(f"{data.name} is empty, so every packet is missing")
    tables = json.loads(read_text(meta))
    positive_number("core:sample_rate", tables["global"].get("core:sample_rate"))
    return SigMFFile(tables, data_file=data, skip_checksum=True)


def _beside(stem: Path, suffix: str) -> Path:
    for path in (Path(f"{stem}{suffix}"), Path(f"{stem}{suffix.upper()}")):
        if path.is_file():
            return path
    raise InputError(f"a SigMF recording is two files, but there is no {stem.name}{suffix}")


def _recording(file: Any) -> Recording:
    facts, total = file.get_global_info(), file.sample_count
    if not file.is_complex_data or facts["core:num_channels"] != 1:
        raise InputError(
            f"it has {facts['core:num_channels']} channel(s) of {facts['core:datatype']}, "
            "but the receiver needs one channel of complex samples"
        )
    offset = whole_number("core:offset", facts.get("core:offset", 0))
    listed = {
        whole_number("core:sample_start", capture.get("core:sample_start"), offset) - offset
        for capture in file.get_captures()
    }
    limits = sorted({0, total} | {start for start in listed if start < total})
    prefix = f"{EXTENSION}:"
    return Recording(
        positive_number("core:sample_rate", facts.get("core:sample_rate")),
        tuple(Segment(file, start, stop - start) for start, stop in pairwise(limits)),
        {key.removeprefix(prefix): facts[key] for key in facts if key.startswith(prefix)},
    )
