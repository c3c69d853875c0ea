"""A `Result` on disk: one npz file, whose array names are the paths of its fields.

A new field needs a default, which earlier files then get; an optional one must default to None.
Renaming a field of any dataclass inside `Result` changes this format, and so needs a new version
and a migration. tests/data/released holds a file of each version.
"""

import dataclasses
import io
import json
from collections.abc import Iterator, Mapping
from dataclasses import MISSING, replace
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

import numpy as np
from pydantic import BaseModel

from trtc_hw.app.results.result import Result
from trtc_hw.arrays import ComplexArray
from trtc_hw.drivers.files import read_npz
from trtc_hw.drivers.files.parsing.binary import npz_members
from trtc_hw.drivers.files.writing import write_atomically
from trtc_hw.errors import InputError
from trtc_hw.mapping import rates_of
from trtc_hw.rates import Rates

RESULT_FILE = "result.npz"
FORMAT = "trtc-result"
FORMAT_VERSION = 1

Stored = TypeVar("Stored")


def save_result(path: str | Path, result: Result) -> None:
    """Write `result` to an npz file, atomically, replacing what is there."""
    save_fields(path, result, FORMAT, FORMAT_VERSION)


def save_fields(path: str | Path, value: object, format_name: str, version: int) -> None:
    """Write any dataclass in this way."""
    arrays: dict[str, Any] = dict(_flatten("", value))
    buffer = io.BytesIO()
    np.savez_compressed(
        buffer, allow_pickle=False, format=format_name, format_version=version, **arrays
    )
    write_atomically(Path(path), buffer.getvalue())


def check_format_version(path: Path, found: object, known: object) -> None:
    if found != known:
        raise InputError(
            f"{path} has format version {found!r}, but this trtc-hw reads {known}; upgrade trtc-hw"
        )


def is_result(path: Path) -> bool:
    """Whether `path` is meant for `load_result`, as against another kind of file."""
    if path.is_dir():
        return True
    return path.suffix.lower() == ".npz" and str(npz_members(path).get("format")) == FORMAT


def load_result(path: str | Path) -> Result:
    """Read a result from its file, or from the run folder that holds it."""
    path = Path(path)
    if path.is_dir():
        if not (path / RESULT_FILE).exists():
            raise InputError(f"{path} holds no {RESULT_FILE}: no step has finished there")
        path /= RESULT_FILE
    return _with_carried_rates(load_fields(path, Result, FORMAT, FORMAT_VERSION))


def load_fields(path: Path, kind: type[Stored], format_name: str, version: int) -> Stored:
    """Read a dataclass that `save_fields` wrote."""
    arrays = read_npz(path)
    if str(arrays.get("format")) != format_name:
        raise InputError(f"{path} is not a trtc-hw {kind.__name__.lower()}")
    check_format_version(path, str(arrays.get("format_version")), str(version))
    try:
        stored: Stored = _build("", kind, arrays)
    except KeyError as error:
        raise InputError(f"{path} is damaged: it lacks {error}") from error
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}") from error
    return stored


def _with_carried_rates(result: Result) -> Result:
    """The first release stored no carried rates, but all that they are computed from."""
    problem, codes, measured = result.problem, result.codes, result.measurement
    if problem is None or codes is None or codes.rates.carried_user is not None:
        return result

    def completed(rates: Rates, received: ComplexArray) -> Rates:
        new = rates_of(problem, codes, received)
        return replace(rates, carried_user=new.carried_user, carried_group=new.carried_group)

    return replace(
        result,
        codes=replace(codes, rates=completed(codes.rates, codes.received)),
        measurement=measured
        and replace(measured, rates=completed(measured.rates, measured.received)),
    )


def _flatten(name: str, value: Any) -> Iterator[tuple[str, np.ndarray[Any, Any]]]:
    if dataclasses.is_dataclass(value):
        for field in dataclasses.fields(value):
            yield from _flatten(_join(name, field.name), getattr(value, field.name))
    elif isinstance(value, tuple):
        yield _join(name, "count"), np.array(len(value))
        for index, item in enumerate(value):
            yield from _flatten(_join(name, index), item)
    elif isinstance(value, BaseModel):
        yield name, np.array(value.model_dump_json())
    elif isinstance(value, dict):
        yield name, np.array(json.dumps(value))
    elif value is not None:
        yield name, np.asarray(value)


def _build(name: str, kind: Any, arrays: Mapping[str, Any]) -> Any:
    if isinstance(kind, UnionType) or NoneType in get_args(kind):
        if not _is_stored(name, arrays):
            return None
        kind = get_args(kind)[0]
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        hints = get_type_hints(kind)
        names = [
            field.name
            for field in dataclasses.fields(kind)
            if _is_stored(_join(name, field.name), arrays) or not _has_default(field)
        ]
        return kind(**{key: _build(_join(name, key), hints[key], arrays) for key in names})
    if get_origin(kind) is tuple:
        indices = range(int(arrays[_join(name, "count")]))
        return tuple(_build(_join(name, index), get_args(kind)[0], arrays) for index in indices)
    array = arrays[name]
    if get_origin(kind) is dict:
        return json.loads(array.item())
    if get_origin(kind) is None and issubclass(kind, BaseModel):
        return kind.model_validate_json(array.item())
    return array if array.ndim else array.item()


def _is_stored(name: str, arrays: Mapping[str, Any]) -> bool:
    return any(key == name or key.startswith(f"{name}.") for key in arrays)


def _has_default(field: dataclasses.Field[Any]) -> bool:
    return field.default is not MISSING or field.default_factory is not MISSING


def _join(name: str, part: object) -> str:
    return f"{name}.{part}" if name else str(part)
