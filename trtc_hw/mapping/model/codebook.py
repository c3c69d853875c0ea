"""The codes that a mapper may choose from, within what the diodes allow."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from trtc_hw.arrays import BoolArray, ComplexArray, IntArray, whole_number
from trtc_hw.cell import Cell
from trtc_hw.mapping.model.codes import STATE_TYPE
from trtc_hw.mapping.model.harmonics import peak_code, peak_harmonic, slot_phasors

# The codebook grows from the pulses by one edit a round. Few rounds leave gaps where only codes
# with many switchings reach, and more take longer to build.
GROWTH_ROUNDS = 8
# Each round tries this many random edits. Far fewer leave bins of a fine codebook empty, and far
# more mostly land in bins that are already filled.
TRIALS_PER_ROUND = 12_000
# Harmonics are summed in blocks of this many slots, which bounds the memory that long codes take.
SLOTS_PER_BLOCK = 2**18


@dataclass(frozen=True)
class Timing:
    """The slots of a period, and the diodes' limits."""

    slots: int
    max_switchings: int | None
    min_dwell_slots: int

    def __post_init__(self) -> None:
        # A code needs at least two switchings to have a harmonic.
        if self.max_switchings is not None:
            whole_number("max_switchings", self.max_switchings, 2)
        whole_number("min_dwell_slots", self.min_dwell_slots, 1, self.slots // 2)

    def allows(self, codes: IntArray) -> BoolArray:
        """Which codes (... x slots) keep to the limits.

        A dwell is not counted across the end of the period, because any frame may come next.
        """
        allowed = np.ones(codes.shape[:-1], bool)
        if self.max_switchings is not None:
            allowed &= switchings(codes) <= self.max_switchings
        if self.min_dwell_slots > 1:
            edges = np.diff(codes, prepend=-1, append=-1) != 0
            for gap in range(1, self.min_dwell_slots):
                allowed &= ~np.any(edges[..., gap:] & edges[..., :-gap], axis=-1)
        return allowed


def switchings(codes: IntArray) -> IntArray:
    """The changes of state in one period of each repeated code (... x slots)."""
    return np.asarray(np.count_nonzero(codes != np.roll(codes, 1, axis=-1), axis=-1))


def relative_harmonics(cell: Cell, codes: IntArray) -> ComplexArray:
    """The +1 harmonic of each code (codes x slots) over the cell's peak."""
    slots = codes.shape[-1]
    phasors = slot_phasors(slots) / peak_harmonic(cell, slots)
    blocks = np.array_split(codes, codes.size // SLOTS_PER_BLOCK + 1)
    return np.concatenate([cell.transmission[block] @ phasors for block in blocks])


def pulse_codes(cell: Cell, timing: Timing) -> IntArray:
    """Pulses of every start time and width (codes x slots).

    A pulse switches between the two states that lie furthest apart. With more states, it may also
    be the staircase of the peak harmonic, cut short.
    """
    slots, slot = timing.slots, np.arange(timing.slots)
    distances = np.abs(cell.transmission[:, None] - cell.transmission)
    rest, active = np.unravel_index(distances.argmax(), distances.shape)
    within_width = slot <= slot[:-1, None]
    shapes = np.where(within_width, active, rest)
    if cell.state_count > 2:
        stairs = peak_code(cell, slots)
        stairs = np.roll(stairs, -np.argmax(stairs != np.roll(stairs, 1)))
        shapes = np.vstack([shapes, np.where(within_width, stairs, stairs[-1])])
    started = shapes.astype(STATE_TYPE)[:, slot - slot[:, None]].reshape(-1, slots)
    codes = np.vstack([np.zeros(slots, STATE_TYPE), started])
    codes = codes[timing.allows(codes)]
    return codes[_first_in_each_bin(relative_harmonics(cell, codes), 1e-9)]


def dense_codes(cell: Cell, timing: Timing, spacing: float) -> IntArray:
    """Codes (codes x slots) whose harmonics cover the cell's reach, about `spacing` peaks apart."""
    return _dense_codes(tuple(cell.transmission.tolist()), timing, spacing)


@lru_cache(maxsize=16)
def _dense_codes(transmission: tuple[complex, ...], timing: Timing, spacing: float) -> IntArray:
    """Grow the pulses by random edits, keeping the code with the fewest switchings in each bin."""
    cell, rng = Cell(transmission), np.random.default_rng(0)
    codes = pulse_codes(cell, timing)
    points = relative_harmonics(cell, codes)
    # The strongest pulses rank first, so that no other code takes their bins.
    strongest = np.abs(points) > np.abs(points).max() - 1e-9
    ranks = np.where(strongest, 1, switchings(codes))
    for _ in range(GROWTH_ROUNDS):
        edited = _edit(rng, codes[rng.integers(len(codes), size=TRIALS_PER_ROUND)], cell, timing)
        codes = np.vstack([codes, edited])
        points = np.concatenate([points, relative_harmonics(cell, edited)])
        ranks = np.concatenate([ranks, switchings(edited)])
        order = np.argsort(ranks, kind="stable")
        kept = order[_first_in_each_bin(points[order], spacing)]
        codes, points, ranks = codes[kept], points[kept], ranks[kept]
    return codes


def _edit(rng: np.random.Generator, codes: IntArray, cell: Cell, timing: Timing) -> IntArray:
    """Overwrite one stretch of each code, most often a short one, and keep those allowed."""
    shape = (len(codes), 1)
    start = rng.integers(timing.slots, size=shape)
    length = (timing.slots / 2 + 1) ** rng.random(shape) ** 2
    state = rng.integers(cell.state_count, size=shape, dtype=STATE_TYPE)
    edited = np.where((np.arange(timing.slots) - start) % timing.slots + 1 <= length, state, codes)
    return edited[timing.allows(edited)]


def _first_in_each_bin(points: ComplexArray, width: float) -> IntArray:
    return np.sort(np.unique(np.round(points / width), return_index=True)[1])
