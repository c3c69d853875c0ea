"""Recordings: written as SigMF capture by capture, and read in slices from any form."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from trtc_hw import __version__
from trtc_hw.arrays import ComplexArray, positive_number
from trtc_hw.drivers.capture.plain_files import open_npy, open_raw, open_wav
from trtc_hw.drivers.capture.sigmf_files import (
    ARCHIVE_SUFFIXES,
    DATA_SUFFIX,
    EXTENSION,
    META_SUFFIX,
    beside,
    open_archive,
    open_pair,
)
from trtc_hw.drivers.capture.stored import SAMPLE_TYPES, Segment, Stored, part_type
from trtc_hw.drivers.files.parsing.text import reading
from trtc_hw.drivers.files.writing import write_atomically
from trtc_hw.errors import InputError, writing_to

EXTENSION_VERSION = "1.0.0"
WRITTEN_PARTS: dict[str, np.dtype[Any]] = {
    "cf32_le": np.dtype("<f4"),
    "ci16_le": np.dtype("<i2"),
    "ci8": np.dtype("i1"),
}
_COLLECTION_SUFFIX = ".sigmf-collection"
_SUFFIXES = (META_SUFFIX, DATA_SUFFIX, *ARCHIVE_SUFFIXES, _COLLECTION_SUFFIX, ".wav")


class Recorder:
    """Appends captures to `stem`.sigmf-data. `fields` go into the metadata, as trtc:NAME.

    With a `datatype` of whole numbers, each capture is scaled to fill their range.
    """

    def __init__(
        self,
        stem: Path,
        sample_rate_hz: float,
        frequency_hz: float,
        fields: Mapping[str, Any],
        datatype: str = "cf32_le",
    ) -> None:
        self._stem, self._frequency_hz, self._part = stem, frequency_hz, WRITTEN_PARTS[datatype]
        self._captures: list[dict[str, Any]] = []
        self._count = 0
        self._global = {f"{EXTENSION}:{name}": value for name, value in fields.items()} | {
            "core:datatype": datatype,
            "core:sample_rate": sample_rate_hz,
            "core:recorder": f"trtc-hw {__version__}",
            "core:extensions": [
                {"name": EXTENSION, "version": EXTENSION_VERSION, "optional": True}
            ],
        }

    def append(self, samples: ComplexArray, offset_hz: float = 0.0) -> None:
        """`offset_hz` is how far the centre of these samples is from the recording's frequency."""
        if not samples.size:
            return
        parts: Any = np.ascontiguousarray(samples).view(samples.real.dtype)
        if self._part.kind == "i":
            parts = np.rint(parts * (np.iinfo(self._part).max / (np.abs(parts).max() or 1)))
        path = self._stem.with_suffix(DATA_SUFFIX)
        with writing_to(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("ab" if self._count else "xb") as file:
                file.write(parts.astype(self._part).tobytes())
        self._captures.append(
            {
                "core:sample_start": self._count,
                "core:frequency": self._frequency_hz + offset_hz,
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
class Recording:
    sample_rate_hz: float
    segments: tuple[Segment, ...]
    fields: dict[str, Any]  # those named trtc:NAME, by NAME


def read_recording(
    path: str | Path,
    *,
    sample_type: str | None = None,
    sample_rate_hz: float | None = None,
    without_fields: str | None = None,
) -> Recording:
    """Open a recording of one complex channel. A rate that is given replaces the file's own.

    One refusal asks for all that is missing. `without_fields` is what else to ask for, if the
    recording does not hold the air format's settings.
    """
    with reading(path) as file:
        stored = _opened(file, sample_type)
        if sample_rate_hz is None and stored is not None:
            sample_rate_hz = stored.sample_rate_hz
        needs = []
        if stored is None:
            needs.append(f"the type of its samples with --sample-type, such as {SAMPLE_TYPES}")
        if sample_rate_hz is None:
            needs.append(
                "its rate with --sample-rate-hz, as it has no core:sample_rate"
                if stored and stored.form == "SigMF"
                else "its rate with --sample-rate-hz"
            )
        if without_fields and (stored is None or "air" not in stored.fields):
            needs.append(without_fields)
        if needs or stored is None:
            raise InputError("give " + "; and ".join(needs))
        if not stored.segments:
            raise InputError("the recording is empty, so every packet is missing")
    return Recording(
        positive_number("sample_rate_hz", sample_rate_hz), stored.segments, stored.fields
    )


def is_recording(path: Path) -> bool:
    """Whether its name shows it to be one. A .npy file may be one too."""
    by_name = path.name.lower().endswith(_SUFFIXES) or _is_archive(path.parent)
    return by_name or part_type(path.suffix[1:]) is not None


def describe_recording(path: Path) -> dict[str, Any]:
    """What `trtc inspect` shows. The rate is None if the file does not give it."""
    with reading(path):
        if (stored := _opened(path, None)) is None:
            raise InputError("its name does not give the type of its samples, as NAME.cu8 does")
    return {
        "kind": "recording",
        "form": stored.form,
        "sample_rate_hz": stored.sample_rate_hz,
        "captures": len(stored.segments),
        "samples": sum(map(len, stored.segments)),
        "has_air_settings": "air" in stored.fields,
    }


def _opened(path: Path, sample_type: str | None) -> Stored | None:
    """None for raw samples of an unknown type."""
    suffix = path.suffix.lower()
    form = {".wav": "WAV", ".npy": "NumPy"}.get(suffix, "SigMF")
    try:
        stored = _self_described(path, has_type=sample_type is not None)
    except InputError:
        raise
    except Exception as error:  # tarfile, zipfile, lzma and numpy raise a dozen types between them
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"it is not a readable {form} recording: {cause}") from error
    if stored is not None:
        if sample_type is not None:
            raise InputError("it gives the type of its own samples, so leave out --sample-type")
        return stored
    part = part_type(sample_type or suffix[1:])
    if part is None and sample_type is not None:
        raise InputError(
            f"the sample type {sample_type!r} is unknown: use {SAMPLE_TYPES}, or any other "
            "complex type of SigMF's"
        )
    return None if part is None else open_raw(path, part)


def _self_described(path: Path, has_type: bool) -> Stored | None:
    """None for a file of raw samples."""
    suffix = path.suffix.lower()
    if _is_archive(path.parent):
        return open_archive(path.parent, path.name)
    if suffix == META_SUFFIX or (suffix == DATA_SUFFIX and not has_type):
        return open_pair(path.with_suffix(""), path)
    if not path.is_file():
        if beside(path, META_SUFFIX) or beside(path, DATA_SUFFIX):
            return open_pair(path, path)
        raise InputError("this is not a file" if path.exists() else "there is no such file")
    if suffix == _COLLECTION_SUFFIX:
        raise InputError(f"it lists several recordings: give the {META_SUFFIX} file of one")
    if _is_archive(path):
        return open_archive(path)
    reader = {".wav": open_wav, ".npy": open_npy}.get(suffix)
    return None if reader is None else reader(path)


def _is_archive(path: Path) -> bool:
    return path.name.lower().endswith(ARCHIVE_SUFFIXES) and path.is_file()
