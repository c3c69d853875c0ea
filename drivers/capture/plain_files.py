"""Recordings in one file: WAV, NumPy's .npy, and raw samples."""

import math
import struct
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from trtc_hw.drivers.capture.stored import PACKED_24_BITS, Run, Segment, Stored
from trtc_hw.drivers.files.parsing.binary import read_npy_header
from trtc_hw.errors import InputError

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_WAV_PARTS: dict[tuple[int, int], np.dtype[Any]] = {
    (_PCM, 8): np.dtype("u1"),
    (_PCM, 16): np.dtype("<i2"),
    (_PCM, 24): PACKED_24_BITS,
    (_PCM, 32): np.dtype("<i4"),
    (_FLOAT, 32): np.dtype("<f4"),
    (_FLOAT, 64): np.dtype("<f8"),
}
_MOST_WAV_CHUNKS = 1000
_UNKNOWN_LENGTHS = (0, 0xFFFFFFFF)  # as a recorder that was killed, and RF64, leave them


def open_raw(path: Path, part: np.dtype[Any]) -> Stored:
    return Stored("raw samples", None, _one_segment(path, part, 0))


def open_wav(path: Path) -> Stored:
    """I is the left channel. SciPy is not used: it cannot memory-map a cut-off or 24-bit file."""
    with path.open("rb") as file:
        layout, length = _wav_header(file)
        first_byte = file.tell()
    kind, channels, rate_hz, _, _, bits = struct.unpack_from("<HHIIHH", layout)
    if kind == _EXTENSIBLE:
        (kind,) = struct.unpack_from("<H", layout, 24)
    if channels != 2:
        raise InputError(f"it has {channels} channel(s), but the receiver needs two: I and Q")
    if (kind, bits) not in _WAV_PARTS:
        raise InputError(f"its WAV format {kind} of {bits} bits is not read: save it as PCM")
    most_bytes = math.inf if length in _UNKNOWN_LENGTHS else length
    segments = _one_segment(path, _WAV_PARTS[kind, bits], first_byte, most_bytes)
    return Stored("WAV", rate_hz or None, segments)


def open_npy(path: Path) -> Stored:
    """Only the header is parsed, so nothing can be unpickled."""
    with path.open("rb") as file:
        shape, by_columns, dtype = read_npy_header(file)
        first_byte = file.tell()
    if dtype.hasobject:
        raise InputError("it holds pickled Python objects, which are never loaded")
    axes = [length for length in shape if length != 1]
    if dtype.kind == "c" and dtype.itemsize <= 16 and len(axes) == 1:
        part = np.dtype(f"{dtype.byteorder}f{dtype.itemsize // 2}")
    elif dtype.kind in "iuf" and axes[1:] == [2] and not by_columns:
        part = dtype
    else:
        raise InputError(
            f"it holds {dtype} values of shape {shape}, but the receiver needs one row of complex "
            "samples: save I + 1j * Q of one channel"
        )
    segments = _one_segment(path, part, first_byte, math.prod(shape) * dtype.itemsize)
    return Stored("NumPy", None, segments)


def _one_segment(
    path: Path, part: np.dtype[Any], first_byte: int, most_bytes: float = math.inf
) -> tuple[Segment, ...]:
    count = int(min(most_bytes, path.stat().st_size - first_byte)) // (2 * part.itemsize)
    runs = [Run(first_byte, count)]
    return (Segment(partial(path.open, "rb"), part, runs),) if count > 0 else ()


def _wav_header(file: IO[bytes]) -> tuple[bytes, int]:
    """The format chunk and the length of the data, at whose start `file` is left."""
    start, layout = file.read(12), b""
    if start[:4] not in (b"RIFF", b"RF64", b"BW64") or start[8:] != b"WAVE":
        raise InputError("it does not start as a WAV file does")
    for _ in range(_MOST_WAV_CHUNKS):
        if len(header := file.read(8)) < 8:
            break
        name, length = struct.unpack("<4sI", header)
        if name == b"data" and layout:
            return layout, length
        end = file.tell() + length + length % 2
        if name == b"fmt ":
            layout = file.read(min(length, 40))
        file.seek(end)
    raise InputError("this WAV file has no format chunk with a data chunk after it")
