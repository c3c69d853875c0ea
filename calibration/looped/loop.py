"""The order in which the controller plays a batch, so that a radio can find each pattern."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from trtc_hw.arrays import ComplexArray, FloatArray, IntArray

KNOWN = 8  # the first frames of every table, which are the same in all batches
# The mark is a random order of two known patterns. A shorter one is imitated by chance, and a
# longer one is smeared by the error of the board's clock.
MARK_SLOTS = 64
FIXED_SLOTS = MARK_SLOTS + 2 * KNOWN
# Each pattern is shown twice, and the mark's two patterns are strewn among them as pilots.
SLOTS_PER_PATTERN = 2.25

Pair = tuple[int, int]


@dataclass(frozen=True, eq=False)
class Loop:
    sequence: IntArray  # the frame in each slot; the mark comes first
    pair: Pair  # the frames of the mark
    showings: int  # of each frame that is not a known one

    @property
    def code(self) -> FloatArray:
        """+1 or -1 for each slot of the mark. Its sum is zero."""
        return np.where(self.sequence[:MARK_SLOTS] == self.pair[0], 1.0, -1.0)


def known_patterns(tile_count: int, state_count: int) -> IntArray:
    """KNOWN x tiles. Each odd one is the opposite of the one before it."""
    first = np.random.default_rng(KNOWN).integers(state_count, size=(KNOWN // 2, 1, tile_count))
    return np.reshape((first + np.array([[0], [state_count // 2]])) % state_count, (KNOWN, -1))


def lay_out(count: int, pair: Pair, rng: np.random.Generator, most_slots: int) -> Loop:
    """A loop for the known frames and `count` more. No two are alike, so old samples fit none.

    The known patterns stand on both sides of the mark, since a strong beam there would hide it. A
    few patterns are shown more than twice if `most_slots` allows, or most of the time were lost.
    """
    mark = rng.permutation(np.resize(pair, MARK_SLOTS))
    pilots = np.resize(pair, int((SLOTS_PER_PATTERN - 2) * count))
    showings = max(min(MARK_SLOTS, most_slots - FIXED_SLOTS - len(pilots)) // max(count, 1), 2)
    body = rng.permutation(np.concatenate([np.repeat(KNOWN + np.arange(count), showings), pilots]))
    sequence = np.concatenate([mark, rng.permutation(KNOWN), body, rng.permutation(KNOWN)])
    return Loop(sequence, pair, showings)


def clearest_pair(known: ComplexArray) -> tuple[Pair, float]:
    """The pair that the worst placed user tells apart best, from readings (users x KNOWN).

    The number is the power of the mark at that user.
    """
    pairs = list(combinations(range(KNOWN), 2))
    first, second = np.transpose(pairs)
    power = np.min(np.abs(known[:, first] - known[:, second]) ** 2 / 4, axis=0)
    return pairs[int(power.argmax())], float(power.max())
