"""Whether a user's channels are those of one direct path: from the feed, through a cell, onward."""

from dataclasses import dataclass

import numpy as np

from trtc_hw.arrays import ComplexArray, FloatArray, IntArray, sum_by_label
from trtc_hw.geometry import plane_wave, spherical_wave
from trtc_hw.units import power_db, wavelength_m

# A horn's phase centre is known to about this many wavelengths, along each axis.
FEED_TOLERANCE = 0.5
# The distances at which the search for an unknown feed starts, in widths of the panel.
_FEED_DISTANCES = (0.3, 0.45, 0.7, 1.0, 1.5, 3.0, 10.0)
_OVERSAMPLING = 4  # of the search over directions, so that it lands well inside the main lobe


@dataclass(frozen=True, eq=False)
class DirectPath:
    """Measured `channels` (tiles) to a user at `user_m`, to be held against free space.

    A loss is that of a beam at this user which is phased from geometry, and not from the channels.
    Only phases count, since the horn's taper is not known.
    """

    channels: ComplexArray
    tiles: IntArray
    elements_m: FloatArray  # where the cell is that each element's lines drive
    user_m: FloatArray
    frequency_hz: float

    def loss_at_db(self, feed_m: FloatArray) -> float:
        return self._loss_db(np.zeros(5), feed_m)

    def loss_near_db(self, feed_m: FloatArray) -> float:
        """The least loss, with the user where it is said to be and the feed close to `feed_m`."""
        reach = [(-FEED_TOLERANCE, FEED_TOLERANCE)] * 3 + [(0, 0)] * 2
        return self._least_loss_db(feed_m, np.zeros(5), reach)

    def loss_anywhere_db(self, feed_m: FloatArray | None) -> float:
        """The least loss, with the user in any direction and the feed anywhere."""
        width_m = np.ptp(self.elements_m, axis=0).max() + wavelength_m(self.frequency_hz) / 2
        feeds_m = [np.array([0, 0, -width_m * distance]) for distance in _FEED_DISTANCES]
        starts = [
            (each_m, np.array([0, 0, 0, *self._best_tilt(each_m)]))
            for each_m in feeds_m + ([] if feed_m is None else [feed_m])
        ]
        start = min(starts, key=lambda start: self._loss_db(start[1], start[0]))
        return self._least_loss_db(*start, None)

    def _least_loss_db(
        self, feed_m: FloatArray, start: FloatArray, bounds: list[tuple[float, float]] | None
    ) -> float:
        from scipy.optimize import minimize

        return float(minimize(self._loss_db, start, (feed_m,), "L-BFGS-B", bounds=bounds).fun)

    def _loss_db(self, changes: FloatArray, feed_m: FloatArray) -> float:
        """`changes` move the feed, in wavelengths, and add to the user's two direction cosines."""
        paths = self._paths(feed_m + changes[:3] * wavelength_m(self.frequency_hz))
        paths *= plane_wave(self.elements_m, np.array([*changes[3:], 0]), self.frequency_hz)
        phases = np.exp(1j * np.angle(sum_by_label(paths, self.tiles)))
        share = np.abs(np.vdot(phases, self.channels)) / (np.abs(self.channels).sum() or 1)
        return -float(power_db(share**2))

    def _paths(self, feed_m: FloatArray) -> ComplexArray:
        ends_m = np.array([feed_m, self.user_m])
        return np.asarray(spherical_wave(self.elements_m, ends_m, self.frequency_hz).prod(axis=0))

    def _best_tilt(self, feed_m: FloatArray) -> tuple[float, float]:
        """The change of the user's direction cosines that fits best, on a grid."""
        expected = sum_by_label(self._paths(feed_m), self.tiles)
        left = (self.channels * np.exp(-1j * np.angle(expected)))[self.tiles]
        wavelengths = self.elements_m[:, :2] / wavelength_m(self.frequency_hz)
        (x, column), (y, row) = (np.unique(each, return_inverse=True) for each in wavelengths.T)
        grid = np.zeros((len(x), len(y)), complex)
        grid[column, row] = left
        tilts = np.linspace(-2, 2, 2 * int(2 * _OVERSAMPLING * (np.ptp(wavelengths) + 1)) + 1)
        across, up = (np.exp(-2j * np.pi * np.outer(tilts, each)) for each in (x, y))
        # Of equal lobes, the least tilt counts.
        sums = np.abs(across @ grid @ up.T) * (1 - 1e-6 * np.hypot(tilts[:, None], tilts))
        best = np.unravel_index(sums.argmax(), sums.shape)
        return float(tilts[best[0]]), float(tilts[best[1]])
