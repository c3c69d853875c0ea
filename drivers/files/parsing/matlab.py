"""Load a MATLAB workspace: with SciPy up to version 7, and with h5py for version 7.3.

A value is an array, a dict for a struct, an array of objects for a cell array, or None for what
cannot be read, such as an object of a class.
"""

import io
import math
import struct
import zlib
from contextlib import suppress
from typing import Any

import numpy as np

from trtc_hw.drivers.files.parsing.binary import unpacking
from trtc_hw.errors import InputError
from trtc_hw.limits import MAX_FILE_BYTES, check_limit

MAX_PARTS = 65_536  # variables, fields and cells
MAX_DEPTH = 32

_HEADER_BYTES = 128
_COMPRESSED = 15  # the type of a version 7 variable
_NUMBERS = ("double", "single", "int", "uint", "logical")


def load_matlab(content: bytes, only: str | None) -> dict[str, Any]:
    """Each variable by its name. If `only` is one of them, the others are not unpacked."""
    if content.startswith((b"\x89HDF", b"# Created by Octave", b"Octave-1-")):
        raise InputError("this kind of .mat file is not read; save it with save(name, 'H', '-v7')")
    with unpacking("MATLAB .mat file"):
        # The first MATLAB to write HDF5 called it version 7.0.
        load = _load_hdf5 if content[512:516] == b"\x89HDF" else _load_classic
        return load(content, only)


class _Budget:
    """Running totals. A few bytes can name a huge array, or a cell that holds itself."""

    def __init__(self) -> None:
        self.bytes = self.parts = 0

    def spend(self, size: int = 0, parts: int = 0, depth: int = 0) -> None:
        self.bytes += size
        self.parts += parts
        try:
            check_limit("unpacked bytes", self.bytes, MAX_FILE_BYTES)
            check_limit("variables, fields and cells", self.parts, MAX_PARTS)
            check_limit("levels of structs and cells", depth, MAX_DEPTH)
        except InputError as error:
            advice = "name one variable with --variable, or save the data by itself"
            raise InputError(f"{error}; {advice}") from None


def _load_classic(content: bytes, only: str | None) -> dict[str, Any]:
    from scipy.io import matlab

    budget = _Budget()
    version = matlab.matfile_version(io.BytesIO(content))[0]
    if version == 2:
        raise InputError("it is cut short or damaged: its HDF5 data is missing")
    if version == 0:  # MATLAB 4 never compressed its files.
        loaded = matlab.loadmat(io.BytesIO(content))
        return {name: _plain(value, budget, 0) for name, value in loaded.items()}
    # Each variable is loaded alone, since SciPy cannot list a file that holds an object. It calls
    # such a variable "None", and the objects' own storage "".
    files = [(name, file) for name, file in matlab.varmats_from_mat(io.BytesIO(content)) if name]
    files = [(name, file) for name, file in files if name == only] or files
    budget.spend(sum(_unpacked_bytes(file.getvalue()) for _, file in files), len(files))
    values: dict[str, Any] = {}
    for name, file in files:
        if name == "None":
            values["a string, table or other object"] = None
            continue
        ((_, shape, kind),) = matlab.whosmat(file)
        if kind in ("cell", "struct"):
            _Budget().spend(parts=math.prod(shape))  # before SciPy makes that many objects
        try:
            loaded = matlab.loadmat(file)[name]
        except Exception:
            # SciPy fails on some objects in many ways. A right checksum shows no damage.
            if not _has_right_checksum(file.getvalue()):
                raise
            loaded = None
        value = _plain(loaded, budget, 0)
        values[name] = value.astype(bool) if kind == "logical" and value is not None else value
    return values


def _unpacked_bytes(file: bytes) -> int:
    """The size that a file's one variable declares."""
    tag = "<II" if file[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">II"
    kind, size = struct.unpack_from(tag, file, _HEADER_BYTES)
    if kind == _COMPRESSED:
        start = zlib.decompressobj().decompress(memoryview(file)[_HEADER_BYTES + 8 :][:4096], 8)
        _, size = struct.unpack(tag, start)
    return int(size)


def _has_right_checksum(file: bytes) -> bool:
    stream = zlib.decompressobj()
    with suppress(zlib.error):  # as for a variable that is not compressed
        stream.decompress(file[_HEADER_BYTES + 8 :], _unpacked_bytes(file) + 16)
    return stream.eof


def _plain(value: Any, budget: _Budget, depth: int) -> Any:
    if type(value) is not np.ndarray:  # SciPy has subclasses for objects and functions.
        return None
    if value.dtype.names:
        budget.spend(parts=len(value.dtype.names), depth=depth)
        return {name: _plain(value[name], budget, depth + 1) for name in value.dtype.names}
    if value.dtype.hasobject:
        budget.spend(parts=value.size, depth=depth)
        for index in np.ndindex(value.shape):
            value[index] = _plain(value[index], budget, depth + 1)
    return value


def _load_hdf5(content: bytes, only: str | None) -> dict[str, Any]:
    import h5py

    budget = _Budget()

    def members(group: Any, names: list[str], depth: int) -> dict[str, Any]:
        budget.spend(parts=len(names), depth=depth)
        # Any other link may lead to another file.
        is_here = {n: isinstance(group.get(n, getlink=True), h5py.HardLink) for n in names}
        return {n: value_of(group[n], depth + 1) if is_here[n] else None for n in names}

    def value_of(node: Any, depth: int) -> Any:
        kind = node.attrs.get("MATLAB_class", b"")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        if isinstance(node, h5py.Group):
            return members(node, list(node), depth) if kind == "struct" else None
        if node.is_virtual or node.external:  # Their values are in other files.
            return None
        if node.attrs.get("MATLAB_empty"):
            return np.empty(0)
        holds_cells = h5py.check_ref_dtype(node.dtype) is h5py.Reference
        if not holds_cells and (node.dtype.hasobject or not kind.startswith((*_NUMBERS, "char"))):
            return None
        unpacked = max(node.size, math.prod(node.chunks or ())) * node.dtype.itemsize
        budget.spend(unpacked, node.size * holds_cells, depth)
        array = np.asarray(node[()]).T  # MATLAB stores columns first.
        if holds_cells:
            cells = np.empty(array.shape, object)
            for index in np.ndindex(array.shape):
                cells[index] = value_of(node.file[array[index]], depth + 1)
            return cells
        if kind == "char":
            rows = np.ascontiguousarray(array, np.uint32)
            return rows.view(f"U{rows.shape[-1]}")[..., 0]
        if array.dtype.names:
            return array["real"] + 1j * array["imag"]
        return array.astype(bool) if kind == "logical" else array

    with h5py.File(io.BytesIO(content)) as file:
        names = [name for name in file if not name.startswith("#")]
        return members(file, [name for name in names if name == only] or names, 0)
