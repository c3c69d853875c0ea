"""The order of a table's frames, samples of them, and the limits on a table's size."""

import math
from collections.abc import Sequence

import numpy as np

from trtc_hw.arrays import IntArray, whole_number
from trtc_hw.devices import SurfaceCapabilities
from trtc_hw.errors import InputError
from trtc_hw.limits import MAX_FRAMES, MAX_SLOTS, MAX_TABLE_ENTRIES
from trtc_hw.mapping.model.constellations import (
    constellation_names,
    is_auto,
    joined,
    sizes_of,
    turned_labels,
)


def table_labels(names: Sequence[str]) -> IntArray:
    """G x frames. A frame's number is its groups' labels side by side, group 0's the highest."""
    return np.indices(sizes_of(names)).reshape(len(names), -1)


def some_labels(names: Sequence[str], frames: int, seed: int) -> IntArray:
    """G x `frames` random labels, or the whole table if that is no larger.

    Each group's labels are as equally common as can be.
    """
    sizes, rng = sizes_of(names), np.random.default_rng(seed)
    if math.prod(sizes) <= frames:
        return table_labels(names)
    return np.array([rng.permutation(np.resize(rng.permutation(size), frames)) for size in sizes])


def rotated_frames(names: Sequence[str], slots: int) -> IntArray:
    """turns x (frames / turns): row i has the frames whose symbols are row 0's, turned i times.

    A turn is the smallest that is a whole number of `slots` and keeps every constellation.
    """
    for turns in (count for count in (32, 16, 8, 4, 2, 1) if slots % count == 0):
        turned = [row for name in names if (row := turned_labels(name, turns)) is not None]
        if len(turned) == len(names):
            break
    labels = table_labels(names)
    rows = []
    for _ in range(turns):
        rows.append(np.ravel_multi_index(tuple(labels), sizes_of(names)))
        labels = np.array([new[old] for new, old in zip(turned, labels, strict=True)])
    orbits = np.array(rows)
    return orbits[:, orbits[0] == orbits.min(axis=0)]


def frames_that_fit(
    elements: int, slots: int, capabilities: SurfaceCapabilities | None = None
) -> int:
    """The most frames that fit in memory, and in the controller if one is given."""
    return min(limit // each for each, _, limit, _, _ in _limits(elements, slots, capabilities))


def check_table_size(
    elements: int,
    groups: int,
    slots: int,
    constellation: str | Sequence[str],
    capabilities: SurfaceCapabilities | None = None,
) -> int:
    """Return a table's number of frames, or refuse it if it exceeds the memory or a controller.

    `constellation` is as for `map_weights`. For "auto", the smallest table is checked: BPSK.
    """
    groups = whole_number("groups", groups, 1)
    names = constellation_names("bpsk" if is_auto(constellation) else constellation, groups)
    sizes = sizes_of(names)
    frames = math.prod(sizes)
    product = f"{sizes[0]}^{groups}" if len(set(names)) == 1 else " x ".join(map(str, sizes))
    for each, what, limit, whose, advice in _limits(elements, slots, capabilities):
        if (count := frames * each) > limit:
            size = f"{count:,}" if count < 10**15 else f"about 10^{math.log10(count):.0f}"
            raise InputError(
                f"the table ({product} {joined(names)} frames x {slots} slots x "
                f"{elements:,} elements) needs {size} {what}, but {whose} {limit:,}: {advice}"
            )
    return frames


def _limits(
    elements: int, slots: int, capabilities: SurfaceCapabilities | None
) -> list[tuple[int, str, int, str, str]]:
    """For each limit: what a frame takes of it, its unit, its size, whose it is, and the advice."""
    elements = whole_number("elements", elements, 1)
    slots = whole_number("slots", slots, 2, MAX_SLOTS)
    fewer_frames = "use fewer groups or a smaller constellation"
    smaller = "use fewer groups, fewer slots or a smaller constellation"
    limits = [
        (1, "frames", MAX_FRAMES, "the limit is", fewer_frames),
        (slots * elements, "entries", MAX_TABLE_ENTRIES, "the limit is", smaller),
    ]
    if capabilities is None:
        return limits
    if not capabilities.time_modulation:
        raise InputError(
            f"{capabilities.identity} has no time modulation: use static mapping instead"
        )
    holds = f"{capabilities.identity} holds at most"
    if slots > capabilities.max_slots:
        raise InputError(
            f"the table needs {slots} slots a frame, but {holds} {capabilities.max_slots:,}: "
            "use fewer slots"
        )
    limits += [
        (1, "frames", capabilities.max_frames, holds, fewer_frames),
        (slots, "patterns", capabilities.table_patterns, holds, smaller),
    ]
    if capabilities.max_sequence:  # 0 if the caller did not give it
        limits.append((1, "symbols in a sequence", capabilities.max_sequence, holds, fewer_frames))
    return limits
