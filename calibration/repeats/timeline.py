"""When each row was read, and which rows read the same pattern."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from trtc_hw.arrays import ComplexArray, FloatArray, IntArray, float_array, int_array
from trtc_hw.errors import InputError

MIN_REPEATS = 6  # Fewer say nothing useful of noise, drift or settling.


@dataclass(frozen=True)
class Timeline:
    """When each row was read, with the pauses of a resumed run cut out."""

    position: FloatArray  # from -1 to 1
    part: IntArray  # counts the breaks before each row

    @classmethod
    def of(cls, rows: int, times_s: ArrayLike | None, breaks: ArrayLike) -> "Timeline":
        starts = int_array("breaks", breaks, ndim=1)
        if np.any((starts < 0) | (starts > rows)):
            raise InputError(f"breaks must be rows from 0 to {rows}, not {starts.tolist()}")
        is_start = np.isin(np.arange(1, rows), starts)
        times = float_array("times_s", np.arange(rows) if times_s is None else times_s, ndim=1)
        if len(times) != rows:
            raise InputError(f"there are {rows} readings, but {len(times)} times")
        gaps = np.where(is_start, 0, np.diff(times))
        if np.any(gaps < 0):
            raise InputError(f"times_s runs backwards at row {np.argmax(gaps < 0) + 1}")
        elapsed = np.append(0, np.cumsum(gaps if gaps.any() else np.ones(rows - 1)))
        return cls(2 * elapsed / (elapsed[-1] or 1) - 1, np.append(0, np.cumsum(is_start)))

    @property
    def followers(self) -> IntArray:
        """The rows read straight after the row before them."""
        return np.flatnonzero(np.diff(self.part) == 0) + 1

    def spans(self, values: FloatArray) -> FloatArray:
        """The widest range of each column within one part of the run."""
        parts = np.split(values, np.flatnonzero(np.diff(self.part)) + 1)
        return np.asarray(np.max([np.ptp(part, axis=0) for part in parts], axis=0))


class Repeats:
    """The rows whose pattern was read more than once, sorted by pattern and then by time."""

    def __init__(self, groups: IntArray) -> None:
        rows = np.flatnonzero(np.bincount(groups)[groups] > 1)
        self.rows = rows[np.argsort(groups[rows], kind="stable")]
        _, self._starts, self._group = np.unique(
            groups[self.rows], return_index=True, return_inverse=True
        )
        self.count = len(rows) - len(self._starts)
        follows = np.diff(self._group) == 0
        self.earlier, self.later = self.rows[:-1][follows], self.rows[1:][follows]

    def mean(self, values: ComplexArray | FloatArray, weights: FloatArray) -> ComplexArray:
        """For each of `rows`, the weighted mean over its pattern's rows."""
        totals = np.add.reduceat(values * weights, self._starts)
        return np.asarray((totals / np.add.reduceat(weights, self._starts))[self._group])
