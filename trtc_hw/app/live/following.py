"""Keeping a beam on a user who moves, from power readings alone. No device is opened.

An aim has three coordinates: the two direction cosines, and the reciprocal of the range. Each is
scaled so that a unit of it spreads the phase across the panel by one radian RMS. A beam that misses
by e then loses a factor of exp(-|e|^2) in power, whatever the panel's size and tiles. So four beams
at the corners of a tetrahedron around the aim give the miss along all three.
"""

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from trtc_hw.app.aperture import Aperture
from trtc_hw.arrays import ComplexArray, FloatArray, IntArray, sum_by_label
from trtc_hw.mapping.model.polygons import largest_sum
from trtc_hw.mapping.nulling import random_power
from trtc_hw.units import power_db, wavelength_m

# The aim itself is read in the middle, so that steady motion during a round cancels.
_CORNERS = np.array([[1, 1, 1], [-1, 1, -1], [0, 0, 0], [-1, -1, 1], [1, -1, -1]])
_CENTRE = 2
_OFFSETS = np.array([0.3, 0.25, 0.15])  # A corner costs 0.76 dB. Smaller ones drown in noise.
# The shares of a miss that correct the aim, and its speed. The range changes slowly.
_AIM_GAINS, _SPEED_GAINS = np.array([0.8, 0.6, 0.25]), np.array([0.3, 0.1, 0.0])
_LARGEST_MISS = 1.0  # Further out, a main lobe is no longer near a Gaussian.

# A user is lost if the level falls by this much in two rounds running. If it rises by more, the
# beam was on a sidelobe or on noise.
_LOST_DB, _RISEN_DB = 7.0, 10.0
_FORGETTING_DB = 0.1  # in each round, so that a user may walk away
_FLOOR_PATTERNS = 12  # random ones, which give their mean level to about 1.3 dB
_SAME_FLOOR_DB = 5.0  # Chance lifts a second, shorter estimate by more about once in 100.
_FAN_COSINES = np.sin(np.radians([70.0, 45.0]))  # how far a search goes, across and up
_FAN_STEP = 1.4  # A user midway between four beams is 4.3 dB down in each.
_FOUND_DB = 7.0  # A beam this near to the expected gain ends a search. Sidelobes are lower.
_FAN_BATCH, _SMALL_FAN = 6, 36  # A small panel's sidelobes are too high to stop at the first find.
_NOISE_DEVIATIONS = 7.5  # Noise is this many median deviations high in one reading of 30,000.
_SEEN_AGAIN_DB = 5.0  # under the peak of a whole fan, since the user may now be between two beams
_FURTHEST_M = 1e4


@dataclass(frozen=True, eq=False)
class Probes:
    """Patterns (count x elements) to read next, in order."""

    patterns: IntArray
    centre: int | None = None  # the one that points at the user; None during a search
    direction_deg: tuple[float, float] | None = None  # its azimuth and elevation


# It yields what to read, and is sent the user's power under each pattern, on any one scale.
Following = Generator[Probes, FloatArray, None]


def follow(aperture: Aperture, start_m: tuple[float, float, float] | None = None) -> Following:
    """Find the user, follow it, and find it again whenever it is lost. `start_m` is a guess."""
    beams, rng = _Beams(aperture), np.random.default_rng(0)
    aim = np.zeros(3) if start_m is None else beams.aim_at(np.array(start_m))
    while True:
        aim, level_db = yield from _search(beams, aim, rng)
        aim = yield from _track(beams, aim, level_db)


class _Beams:
    """An aperture's patterns, by scaled coordinates."""

    def __init__(self, aperture: Aperture) -> None:
        self._aperture, self.tiles = aperture, aperture.tiles
        self.state_count = aperture.fields.shape[1]
        x_m, y_m, _ = aperture.elements_m.T
        paths_m = np.column_stack([x_m, y_m, -(x_m**2 + y_m**2) / 2])
        turns = 2 * np.pi * paths_m / wavelength_m(aperture.frequency_hz)
        lit = aperture.fields.std(axis=1)
        weights = np.maximum(sum_by_label(lit, self.tiles), 1e-300)
        turns = sum_by_label(lit[:, None] * turns, self.tiles) / weights[:, None]
        turns -= np.average(turns, axis=0, weights=weights)
        spreads = np.sqrt(np.average(turns**2, axis=0, weights=weights))
        # A panel that switches whole columns cannot steer upwards, for example.
        self.steerable = spreads > 1e-6
        self.scales = np.where(self.steerable, spreads, 1.0)
        self._turns = turns / self.scales * self.steerable
        self._nearest_m = max(np.ptp(x_m), np.ptp(y_m), wavelength_m(aperture.frequency_hz))

    def aim_at(self, point_m: FloatArray) -> FloatArray:
        range_m = max(float(np.linalg.norm(point_m)), self._nearest_m)
        return self.within_reach(np.array([*point_m[:2], 1]) / range_m * self.scales)

    def within_reach(self, aim: FloatArray) -> FloatArray:
        cosines, nearness = (aim / self.scales)[:2], aim[2] / self.scales[2]
        cosines /= max(float(np.hypot(*cosines)) / 0.99, 1.0)
        nearness = np.clip(nearness, 1 / _FURTHEST_M, 1 / self._nearest_m)
        return np.asarray(np.append(cosines, nearness) * self.scales)

    def direction_deg(self, aim: FloatArray) -> tuple[float, float]:
        x_m, y_m, z_m = self._point_m(aim)
        azimuth, elevation = np.arctan2([x_m, y_m], [z_m, np.hypot(x_m, z_m)])
        return float(np.degrees(azimuth)), float(np.degrees(elevation))

    def pattern(self, aim: FloatArray) -> IntArray:
        return largest_sum(self._responses(aim))[self.tiles]

    def gain_db(self, aim: FloatArray) -> float:
        """Of the beam, over a random pattern's mean level."""
        responses = self._responses(aim)
        best = responses[np.arange(len(responses)), largest_sum(responses)].sum()
        return float(
            power_db(abs(best) ** 2 / random_power(responses[None], np.zeros(1, complex))[0])
        )

    def around(self, aim: FloatArray, offsets: FloatArray) -> tuple[IntArray, FloatArray]:
        """Patterns beside the aim, and the power that each would give a user who is at the aim.

        All have the phase of the aim's own beam, so that leakage adds alike to each.
        """
        responses = self._responses(aim)
        rows = np.arange(len(responses))
        phase = np.angle(responses[rows, largest_sum(responses)].sum())
        turned = responses * np.exp(1j * (offsets @ self._turns.T - phase))[:, :, None]
        by_tile = turned.real.argmax(axis=2)
        return by_tile[:, self.tiles], np.abs(responses[rows, by_tile].sum(axis=1)) ** 2

    def fan(self, aim: FloatArray) -> FloatArray:
        """Aims that cover the room, row by row from the nearest, since people move sideways."""
        across, up = (
            _outwards(aim[axis], _FAN_COSINES[axis] * self.scales[axis] * self.steerable[axis])
            for axis in (0, 1)
        )
        aims = np.array([(x, y, aim[2]) for y in up for x in across])
        return np.asarray(aims[np.hypot(*(aims / self.scales).T[:2]) < 1])

    def _responses(self, aim: FloatArray) -> ComplexArray:
        return self._aperture.responses(None, self._point_m(aim))

    def _point_m(self, aim: FloatArray) -> FloatArray:
        right, up, nearness = self.within_reach(aim) / self.scales
        return np.asarray(np.array([right, up, np.sqrt(1 - right**2 - up**2)]) / nearness)


def _outwards(start: float, reach: float) -> FloatArray:
    """Steps from `start` to both ends of the range, the nearest first."""
    most = int((reach + abs(start)) / _FAN_STEP) + 1
    steps = np.array(sorted(range(-most, most + 1), key=abs))
    places = start + _FAN_STEP * steps
    return np.asarray(places[(steps == 0) | (np.abs(places) < reach + _FAN_STEP / 2) & (reach > 0)])


def _search(
    beams: _Beams, aim: FloatArray, rng: np.random.Generator
) -> Generator[Probes, FloatArray, tuple[FloatArray, float]]:
    """The aim and level of a beam that has about the gain that the user's own would have."""
    while True:
        floor_db = yield from _floor(beams, rng, _FLOOR_PATTERNS)
        wanted_db = floor_db + beams.gain_db(aim) - _FOUND_DB
        best, levels_db = yield from _sweep(beams, aim, wanted_db)
        # Echoes, leakage or noise may leave less gain. A peak that stands out will then do, but the
        # user has had time to move, so it must be seen again.
        if levels_db.max() < wanted_db and _stands_out(10 ** (levels_db / 20)):
            wanted_db = levels_db.max() - _SEEN_AGAIN_DB
            best, levels_db = yield from _sweep(beams, best, wanted_db)
        if levels_db.max() >= wanted_db:
            # If the user has just come out of hiding, even a sidelobe is far above the old floor.
            now_db = yield from _floor(beams, rng, _FLOOR_PATTERNS // 2)
            if now_db < floor_db + _SAME_FLOOR_DB:
                return best, float(levels_db.max())


def _floor(
    beams: _Beams, rng: np.random.Generator, count: int
) -> Generator[Probes, FloatArray, float]:
    """The user's mean level under random patterns."""
    by_tile = rng.integers(beams.state_count, size=(count, beams.tiles.max() + 1))
    powers = yield Probes(by_tile[:, beams.tiles])
    return float(power_db(powers.mean()))


def _sweep(
    beams: _Beams, aim: FloatArray, wanted_db: float
) -> Generator[Probes, FloatArray, tuple[FloatArray, FloatArray]]:
    """Read the fan around `aim` until a beam is strong enough. Return the best, and all levels."""
    fan, levels_db = beams.fan(aim), np.zeros(0)
    for start in range(0, len(fan), _FAN_BATCH):
        powers = yield Probes(np.array([beams.pattern(a) for a in fan[start : start + _FAN_BATCH]]))
        levels_db = np.append(levels_db, power_db(powers))
        if levels_db.max() >= wanted_db and len(fan) > _SMALL_FAN:
            break
    return fan[levels_db.argmax()], levels_db


def _stands_out(amplitudes: FloatArray) -> bool:
    """A small fan has too few beams to tell, so its peak always does."""
    excess = amplitudes - np.median(amplitudes)
    return len(excess) <= _SMALL_FAN or bool(
        excess.max() > _NOISE_DEVIATIONS * np.median(np.abs(excess))
    )


def _track(
    beams: _Beams, aim: FloatArray, usual_db: float
) -> Generator[Probes, FloatArray, FloatArray]:
    """Correct the aim and its speed after each round. Return where the user was last seen."""
    offsets, speed, low_rounds, seen = _CORNERS * _OFFSETS, np.zeros(3), 0, aim
    while low_rounds < 2:
        offsets = offsets * [1, 1, -1]  # Motion leaks into the range's miss; this cancels it.
        patterns, expected = beams.around(aim, offsets)
        powers = yield Probes(patterns, _CENTRE, beams.direction_deg(aim))
        level_db = float(np.median(power_db(powers)))
        if level_db > usual_db + _RISEN_DB:
            return aim
        low_rounds = low_rounds + 1 if level_db < usual_db - _LOST_DB else 0
        seen = seen if low_rounds else aim
        usual_db = max(usual_db - _FORGETTING_DB, level_db)
        excess = np.log(10) / 10 * (power_db(powers) - power_db(expected))
        miss = excess @ offsets / (2 * np.sum(offsets**2, axis=0)) * beams.steerable
        miss /= max(float(np.linalg.norm(miss)) / _LARGEST_MISS, 1.0)
        speed = speed + _SPEED_GAINS * miss
        wanted = aim + _AIM_GAINS * miss + speed
        aim = beams.within_reach(wanted)
        speed *= np.isclose(aim, wanted)  # At the edge of its reach, the aim must not wind up.
    return seen
