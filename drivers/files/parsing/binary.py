"""Read NumPy files. Sizes are checked first, and nothing is unpickled."""

import io
import math
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from trtc_hw.drivers.files.parsing.text import read_bytes, reading
from trtc_hw.errors import InputError
from trtc_hw.limits import MAX_FILE_BYTES, MAX_TABLE_ENTRIES, check_limit

# The largest code table, at 8 bytes an entry, and a file's worth of other arrays beside it.
MAX_UNPACKED_BYTES = 8 * MAX_TABLE_ENTRIES + MAX_FILE_BYTES


def read_npz(path: str | Path) -> dict[str, NDArray[Any]]:
    """Read the arrays in a NumPy archive, by name."""
    with reading(path):
        return {name: _loaded(array) for name, array in npz_members(path).items()}


def npz_members(path: str | Path) -> dict[str, NDArray[Any] | None]:
    """As `read_npz`, but with None for each pickled object."""
    with reading(path) as file:
        content = read_bytes(file)
        with unpacking("NumPy .npz archive"), zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = archive.infolist()
            check_limit("unpacked bytes", sum(m.file_size for m in members), MAX_UNPACKED_BYTES)
            arrays = {}
            for member in members:
                if not member.filename.endswith(".npy"):
                    raise InputError(f"it holds {member.filename!r}, which is not a NumPy array")
                with archive.open(member) as stream:
                    arrays[member.filename[:-4]] = _read_array(stream, member.file_size)
            return arrays


def read_npy(path: Path) -> NDArray[Any]:
    content = read_bytes(path)
    with unpacking("NumPy .npy file"):
        return _loaded(_read_array(io.BytesIO(content), len(content)))


def _loaded(array: NDArray[Any] | None) -> NDArray[Any]:
    if array is None:
        raise InputError("it holds pickled Python objects, which are never loaded")
    return array


@contextmanager
def unpacking(kind: str) -> Iterator[None]:
    """Turn whatever a library raises for a damaged file into an InputError."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib, numpy and scipy raise a dozen types between them
        raise InputError(f"it is cut short, damaged or not a {kind} ({error})") from error


def read_npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """An array's shape, whether it is stored by columns, and its type."""
    npy = np.lib.format
    is_first_version = npy.read_magic(stream) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    return read_header(stream)


def _read_array(stream: IO[bytes], size: int) -> NDArray[Any] | None:
    shape, _, dtype = read_npy_header(stream)
    if dtype.hasobject:
        return None
    # An exact match also makes zipfile read to the end, where it checks the CRC.
    declared, held = math.prod(shape) * max(dtype.itemsize, 1), size - stream.tell()
    if declared != held:
        raise InputError(
            f"an array of shape {shape} needs {declared:,} bytes, but has {held:,}: "
            + ("the file is cut short" if held < declared else "several arrays were saved in it")
            + ", or it is damaged"
        )
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)
