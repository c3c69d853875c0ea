"""The named arrays of a NumPy or MATLAB file, and the choice of one array or a slice of it."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from trtc_hw.drivers.files.parsing.binary import npz_members, read_npy
from trtc_hw.drivers.files.parsing.columns import label_of, unit_of
from trtc_hw.drivers.files.parsing.matlab import load_matlab
from trtc_hw.drivers.files.parsing.text import listed, quoted, read_bytes
from trtc_hw.errors import InputError

ARRAY_SUFFIXES = (".npy", ".npz", ".mat")
Array = NDArray[Any]


@dataclass(frozen=True, eq=False)
class Workspace:
    """A struct's field is named as in `c.coeff`. The one array of a .npy file has no name."""

    arrays: dict[str, Array]
    unread: tuple[str, ...] = ()  # pickles, objects, sparse matrices and links to other files
    nested: frozenset[str] = frozenset()  # the arrays that lie in structs and cell arrays

    def title(self, name: str) -> str:
        array = self.arrays[name]
        kind = {"c": "complex", "b": "logical", "U": "text", "S": "text"}.get(array.dtype.kind)
        return f"{name or 'the array'} ({shape_text(array.shape)}, {kind or 'real'})"

    def contents(self) -> str:
        """All that the file holds, the largest arrays first."""
        names = sorted(self.arrays, key=lambda name: -self.arrays[name].size)
        unread = f"; not readable: {listed(self.unread)}" * bool(self.unread)
        return (listed([self.title(name) for name in names]) or "no array") + unread

    def main_matrix(self) -> str | None:
        """The only numeric array outside structs and cells, if all those inside are smaller."""
        sizes = {n: array.size for n, array in self.arrays.items() if array.dtype.kind in "iufc"}
        plain = [name for name, size in sizes.items() if size > 1 and name not in self.nested]
        if len(plain) == 1 and all(sizes[n] < sizes[plain[0]] for n in sizes if n != plain[0]):
            return plain[0]
        return None

    def choose(self, variable: str | None, suits: Callable[[Array], bool]) -> str:
        """The variable asked for, or else the only numeric array that `suits`, or the main one."""
        if "" in self.arrays:
            return ""
        numeric = [name for name, array in self.arrays.items() if array.dtype.kind in "iufc"]
        if variable is not None:
            inside = [name for name in numeric if re.match(rf"{re.escape(variable)}[.{{]", name)]
            numeric = [variable] if variable in numeric else inside
        if not numeric:
            wanted = "matrix" if variable is None else f"variable {variable!r}"
            raise InputError(f"it has no numeric {wanted}; it has {self.contents()}")
        arrays = [name for name in numeric if self.arrays[name].size > 1]
        found = [name for name in arrays if suits(self.arrays[name])] or arrays or numeric
        if variable is None and (main := self.main_matrix()) in found:
            return str(main)
        # What could not be read may be the data, so a lone number beside it will not do.
        if len(found) > 1 or (not arrays and self.unread and variable is None):
            raise InputError(f"name the variable to read with --variable; it has {self.contents()}")
        return found[0]


def read_workspace(path: Path, variable: str | None = None) -> Workspace:
    """Read a .npy, .npz or .mat file. With `variable`, the others may be left out."""
    suffix = path.suffix.lower()
    if suffix == ".npy":
        return Workspace({"": read_npy(path)})
    if suffix == ".npz":
        found, variables = npz_members(path), {}
        unread = [f"{name} (pickled)" for name, array in found.items() if array is None]
    else:
        root = variable and re.split(r"[.{]", variable)[0]
        variables = load_matlab(read_bytes(path), root)
        found = {name[1:]: leaf for name, leaf in _leaves(variables).items()}
        unread = [name for name, array in found.items() if array is None]
    arrays = {name: array for name, array in found.items() if array is not None}
    nested = frozenset(
        name for name in arrays if variables and arrays[name] is not variables.get(name)
    )
    return Workspace(arrays, tuple(unread), nested)


def _leaves(value: Any) -> dict[str, Array | None]:
    """The arrays inside a value, by their paths. Cells of one shape make one array, cells first."""
    if isinstance(value, dict):
        return {f".{k}{path}": leaf for k, v in value.items() for path, leaf in _leaves(v).items()}
    if value is None or not value.dtype.hasobject:
        return {"": value}
    by_path: dict[str, dict[tuple[int, ...], Any]] = {}
    for index in np.ndindex(value.shape):
        for path, leaf in _leaves(value[index]).items():
            by_path.setdefault(path, {})[index] = leaf
    found: dict[str, Array | None] = {}
    for path, cells in by_path.items():
        leaves = list(cells.values())
        forms = {None if leaf is None else (leaf.shape, leaf.dtype.kind == "U") for leaf in leaves}
        if value.size == 1 or forms == {None}:
            found[path] = leaves[0]
        elif len(forms) == 1 and len(leaves) == value.size:
            found[path] = np.stack(leaves).reshape(value.shape + leaves[0].shape)
        else:
            for index, leaf in cells.items():
                found[f"{{{','.join(str(i + 1) for i in index)}}}{path}"] = leaf
    return found


def with_parts_joined(workspace: Workspace, variable: str | None) -> Workspace:
    """Join arrays such as H_real and H_imag into H, but for a part that `variable` asks for."""
    arrays, nested = dict(workspace.arrays), set(workspace.nested)
    parts = {(label_of(n), unit_of(n)): n for n, a in arrays.items() if a.dtype.kind in "iuf"}
    for (label, unit), real in parts.items():
        imaginary, name = parts.get((label, "im")), label or "re+im"
        if unit != "re" or not imaginary or name in arrays or variable in (real, imaginary):
            continue
        if arrays[real].shape == arrays[imaginary].shape:
            arrays[name] = arrays.pop(real) + 1j * arrays.pop(imaginary)
            if real in nested:
                nested.add(name)
    return Workspace(arrays, workspace.unread, frozenset(nested))


def check_has_variables(path: Path, variable: str | None) -> None:
    if variable is not None and path.suffix.lower() not in (".mat", ".npz"):
        raise InputError("only .mat and .npz files have variables to choose from")


def sliced(array: Array, text: str) -> Array:
    """Index an array as NumPy would with text such as `:,:,0` or `0:4,:`."""
    parts = text.strip("[]() ").replace(" ", "").split(",")
    if not all(re.fullmatch(r"-?\d{1,9}|(-?\d{1,9})?:(-?\d{1,9})?", part) for part in parts):
        raise InputError(f"--slice takes indices from 0, as in :,:,0 or 0:4,:; not {quoted(text)}")
    shape = shape_text(array.shape)
    if len(parts) != array.ndim:
        array = array.squeeze()
    if len(parts) != array.ndim:
        raise InputError(f"--slice {text} needs an entry for each axis of the shape {shape}")
    index = []
    for part, length in zip(parts, array.shape, strict=True):
        ends = [int(end) if end else None for end in part.split(":")]
        last = length if ":" in part else length - 1
        if not all(-length <= end <= last for end in ends if end is not None):
            raise InputError(f"--slice {text} is outside the shape {shape}; indices count from 0")
        index.append(slice(*ends) if ":" in part else int(part))
    return np.asarray(array[tuple(index)])


def without_spare_axes(array: Array) -> Array:
    """Drop axes of length 1, the last first, until two axes are left."""
    spare = [axis for axis in reversed(range(array.ndim)) if array.shape[axis] == 1]
    return array.squeeze(tuple(spare[: max(array.ndim - 2, 0)]))


def shape_text(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape)) or "1"
