"""The constellations, each indexed by its Gray label and of unit mean power."""

import re
from collections.abc import Mapping, Sequence
from types import MappingProxyType

import numpy as np

from trtc_hw.arrays import ComplexArray, IntArray, complex_array
from trtc_hw.errors import InputError

AUTO = "auto"

Names = tuple[str, ...]  # of each group's constellation


def _places(count: int) -> IntArray:
    """The place of each label in the reflected Gray code."""
    place = np.arange(count)
    return np.argsort(place ^ (place >> 1))


def _unit_power(points: ComplexArray) -> ComplexArray:
    return complex_array("points", points.ravel() / np.sqrt(np.mean(np.abs(points) ** 2)))


def _square(side: int) -> ComplexArray:
    """The high bits set I and the low bits Q, each from the highest level down."""
    levels = side - 1 - 2 * _places(side)
    return _unit_power(np.add.outer(levels, 1j * levels))


def _circle(phases: int) -> ComplexArray:
    return np.asarray(np.exp(2j * np.pi / phases * _places(phases)))


def _rings(rings: int, phases: int, inner_radius: float) -> ComplexArray:
    """The high bits set the ring, from the innermost, and the low bits the phase.

    Rings have lower peaks than a square grid, and unlike cross QAM they have Gray labels at odd
    orders. The radii are evenly spaced, from `inner_radius` times the outermost.
    """
    radii = np.linspace(inner_radius, 1, rings)[_places(rings)]
    return _unit_power(np.outer(radii, _circle(phases)))


CONSTELLATIONS: Mapping[str, ComplexArray] = MappingProxyType(
    {
        "bpsk": complex_array("points", [1, -1]),
        "qpsk": _square(2),
        "8psk": complex_array("points", _circle(8)),
        "16qam": _square(4),
        "16apsk": _rings(2, 8, 1 / 2),
        "32apsk": _rings(2, 16, 5 / 9),
        "64qam": _square(8),
        "64apsk": _rings(4, 16, 1 / 3),
        "128apsk": _rings(4, 32, 1 / 3),
        "256qam": _square(16),
        "256apsk": _rings(8, 32, 1 / 4),
    }
)
_NAMES = ", ".join(CONSTELLATIONS)


def parse_constellation(constellation: object) -> str | Names:
    """ "auto", one name, or a name for each group, from a list or from names joined by commas.

    Letter case and separators do not matter, so "16-QAM" is "16qam".
    """
    if is_auto(constellation):
        return AUTO
    written = _written(constellation)
    if isinstance(constellation, list | tuple) or len(written) > 1:
        return _known(written)
    return _known(written, choices=f"{AUTO}, {_NAMES}")[0]


def constellation_names(constellation: str | Sequence[str], groups: int) -> tuple[str, ...]:
    """Each group's constellation, from one name for all, a list, or names joined by commas."""
    names = _known(_written(constellation))
    if len(names) not in (1, groups):
        raise InputError(
            f"constellation has {len(names)} names, but there are {groups} groups: "
            "give one name, or one for each group"
        )
    return names * (groups // len(names))


def is_auto(constellation: object) -> bool:
    return [_plain(name) for name in _written(constellation)] == [AUTO]


def _written(constellation: object) -> list[object]:
    """Each name as it was given."""
    if isinstance(constellation, str):
        return list(constellation.split(","))
    if isinstance(constellation, Sequence | np.ndarray):
        return list(constellation)
    return [constellation]


def _plain(name: object) -> str:
    return re.sub(r"[-_\s]", "", str(name).lower())


def _known(
    written: list[object], choices: str = f"{_NAMES}, or {AUTO} for all groups at once"
) -> Names:
    if not written:
        raise InputError("the list of constellations is empty")
    for name in written:
        if _plain(name) not in CONSTELLATIONS:
            raise InputError(f"unknown constellation {name!r}: choose from {choices}")
    return tuple(map(_plain, written))


def joined(names: Sequence[str]) -> str:
    """The names as one text, which `constellation_names` reads."""
    return names[0] if len(set(names)) == 1 else ",".join(names)


def sizes_of(names: Sequence[str]) -> tuple[int, ...]:
    return tuple(CONSTELLATIONS[name].size for name in names)


def symbols_of(names: Sequence[str], labels: IntArray) -> ComplexArray:
    """The symbols (G x frames) of `labels` (G x frames)."""
    return np.array([CONSTELLATIONS[name][row] for name, row in zip(names, labels, strict=True)])


def labels_of(points: ComplexArray, symbols: ComplexArray) -> IntArray:
    """The label of the point nearest to each symbol."""
    distinct, inverse = np.unique(symbols, return_inverse=True)
    return np.asarray(np.abs(distinct[:, None] - points).argmin(axis=1)[inverse])


def turned_labels(name: str, turns: int) -> IntArray | None:
    """The label that each point has after 1/`turns` of a turn, if that gives the same points."""
    points = CONSTELLATIONS[name]
    turned = points * np.exp(2j * np.pi / turns)
    labels = labels_of(points, turned)
    return labels if np.allclose(points[labels], turned) else None
