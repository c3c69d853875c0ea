"""Read NumPy and MATLAB files. Sizes are checked first, and nothing is unpickled."""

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

ARRAY_SUFFIXES = (".npy", ".npz", ".mat")
# The largest code table, at 8 bytes an entry, and a file's worth of other arrays beside it.
MAX_UNPACKED_BYTES = 8 * MAX_TABLE_ENTRIES + MAX_FILE_BYTES
_MATLAB_NUMBERS = ("double", "single", "int", "uint")


def read_npz(path: str | Path) -> dict[str, NDArray[Any]]:
    """Read the arrays in a NumPy archive, by name."""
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


def read_matrix(path: Path, variable: str | None) -> NDArray[Any]:
    """Read the array in a .npy file, or one variable of a .npz or .mat file."""
    suffix = path.suffix.lower()
    if suffix == ".npz":
        arrays = read_npz(path)
        numeric = {name: array.size for name, array in arrays.items() if array.dtype.kind in "iufc"}
        return arrays[_choose(numeric, variable)]
    content = read_bytes(path)
    if suffix == ".mat":
        return _read_matlab(content, variable)
    with unpacking("NumPy .npy file"):
        return _read_array(io.BytesIO(content), len(content))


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


def _read_array(stream: IO[bytes], size: int) -> NDArray[Any]:
    npy = np.lib.format
    is_first_version = npy.read_magic(stream) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise InputError("it holds pickled Python objects, which are never loaded")
    # An exact match also makes zipfile read to the end, where it checks the CRC.
    declared, held = math.prod(shape) * max(dtype.itemsize, 1), size - stream.tell()
    if declared != held:
        raise InputError(
            f"an array of shape {shape} needs {declared:,} bytes, but has {held:,}: "
            "the file is cut short or damaged"
        )
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


def _read_matlab(content: bytes, variable: str | None) -> NDArray[Any]:
    from scipy.io import loadmat, whosmat

    if content.startswith((b"MATLAB 7.3", b"\x89HDF", b"# Created by Octave")):
        raise InputError("this kind of .mat file is not read; save it with save(name, 'H', '-v7')")
    with unpacking("MATLAB .mat file"):
        sizes = {
            name: math.prod(shape)
            for name, shape, kind in whosmat(io.BytesIO(content))
            if kind.startswith(_MATLAB_NUMBERS)
        }
        name = _choose(sizes, variable)
        check_limit("unpacked bytes", 16 * sizes[name], MAX_FILE_BYTES)
        return np.asarray(loadmat(io.BytesIO(content), variable_names=[name])[name])


def _choose(sizes: dict[str, int], variable: str | None) -> str:
    """Choose the variable asked for, or else the only one that is more than a single number."""
    if not sizes:
        raise InputError(
            "it holds no numeric matrix; logical arrays, text, structs and cell arrays are not read"
        )
    names = ", ".join(sizes)
    if variable is not None:
        if variable not in sizes:
            raise InputError(f"it has no numeric variable {variable!r}; it has: {names}")
        return variable
    matrices = [name for name, size in sizes.items() if size > 1] or list(sizes)
    if len(matrices) != 1:
        raise InputError(
            f"name the variable to read with --variable; its numeric ones are: {names}"
        )
    return matrices[0]
