"""Samples as they lie in a file. Every form of recording comes down to runs of them."""

import re
from bisect import bisect_right
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from trtc_hw.arrays import ComplexArray
from trtc_hw.errors import InputError
from trtc_hw.limits import check_limit

MAX_RECORDING_BYTES = 2**36
SAMPLE_TYPES = "cu8 (rtl_sdr), ci8 (hackrf_transfer), ci16 (UHD's short) or cf32 (GNU Radio)"
PACKED_24_BITS = np.dtype("V3")  # as only WAV files have them
_OTHER_NAMES = {"cs8": "ci8", "sc8": "ci8", "cs16": "ci16", "sc16": "ci16", "cs32": "ci32"}
_OTHER_NAMES |= {"fc32": "cf32", "cfile": "cf32", "fc64": "cf64"}

Opener = Callable[[], AbstractContextManager[Any]]  # of a binary file


class Run(NamedTuple):
    """Samples that follow one another in the file."""

    first_byte: int
    samples: int


class Segment:
    """Samples with no gap in time between them. A slice is read from the disk when asked for."""

    def __init__(
        self, opener: Opener, part: np.dtype[Any], runs: Sequence[Run], parts: int = 2
    ) -> None:
        """`part` is the type of I, and of Q. A real sample has one part, and is read with Q = 0."""
        self._opener, self._part, self._runs, self._parts = opener, part, runs, parts
        self._starts = [0, *accumulate(run.samples for run in runs)]
        check_limit("bytes of samples", parts * part.itemsize * len(self), MAX_RECORDING_BYTES)

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, span: slice) -> ComplexArray:
        start, stop, _ = span.indices(len(self))
        size, content = self._parts * self._part.itemsize, bytearray()
        with self._opener() as file:
            while start < stop:
                index = bisect_right(self._starts, start) - 1
                count = min(stop, self._starts[index + 1]) - start
                file.seek(self._runs[index].first_byte + size * (start - self._starts[index]))
                if len(read := file.read(size * count)) < size * count:
                    raise InputError(f"{file.name} became shorter while it was read")
                content += read
                start += count
        values = _scaled(content, self._part)
        kind = np.result_type(values, np.complex64)
        return values.view(kind) if self._parts == 2 else values.astype(kind)


@dataclass(frozen=True)
class Stored:
    """What a recording's files say of themselves."""

    form: str
    sample_rate_hz: float | None
    segments: tuple[Segment, ...]
    fields: dict[str, Any] = field(default_factory=dict)  # those named trtc:NAME, by NAME


def part_type(sample_type: str) -> np.dtype[Any] | None:
    """The type of I and of Q, for SigMF's or a radio's name of a complex type, or else None."""
    name = _OTHER_NAMES.get(sample_type.lower(), sample_type.lower())
    if not (found := re.fullmatch(r"(c(?:f32|f64|[iu](?:8|16|32)))(_le|_be)?", name)):
        return None
    from sigmf.sigmffile import dtype_info  # late, since `trtc inspect` asks about any suffix

    part: np.dtype[Any] = dtype_info(found[1] + (found[2] or "_le"))["component_dtype"]
    return part


def _scaled(content: bytearray, part: np.dtype[Any]) -> NDArray[Any]:
    """Whole numbers are scaled to lie within 1, as the SigMF library scales them."""
    if part == PACKED_24_BITS:
        padded = np.pad(np.frombuffer(content, np.uint8).reshape(-1, 3), ((0, 0), (1, 0)))
        return _scaled(bytearray(padded.tobytes()), np.dtype("<i4"))
    double = part.itemsize > 4
    values: NDArray[Any] = np.frombuffer(content, part).astype("f8" if double else "f4", copy=False)
    if part.kind != "f":
        values *= 2.0 ** (1 - 8 * part.itemsize)
        values -= part.kind == "u"
    return values
