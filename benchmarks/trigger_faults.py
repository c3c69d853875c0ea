"""Lists of patterns read by the real triggered reader, with bad triggers and with none.

The controller and the VNA are arrays over the simulator's truth, which makes thousands of runs
affordable. benchmarks/triggering.py takes fewer through the drivers and the emulators.
"""

import argparse
from dataclasses import dataclass
from itertools import combinations, product
from typing import Any, cast, get_args
from unittest.mock import patch

import numpy as np
from scipy.signal import lfilter

from benchmarks.common import print_table
from trtc_hw.arrays import ComplexArray, FloatArray, IntArray
from trtc_hw.calibration import plan_probes
from trtc_hw.calibration.acquire import instruments, triggered
from trtc_hw.devices import SurfaceCapabilities, TriggerLimits
from trtc_hw.errors import DeviceError
from trtc_hw.sim.channels import complex_normal
from trtc_hw.sim.physics import World
from trtc_hw.sim.scene import Scene
from trtc_hw.sim.vnas.trigger_input import Mishap

MIXES = [mix for size in range(1, 5) for mix in combinations(get_args(Mishap), size)]
KINDS = "calibration", "scan"
SIDES, SNRS_DB = (8, 16), (12, 22, 32, 43)
SETTLE_S, POINT_S = 1e-4, 1.6e-4
DRIFT_DEG, DRIFT_DB = 30, 0.5  # in the time of one clean pass; the gain swings up and down
# A run is wrong if one reading is this many standard deviations of a point from the truth, or if
# its readings together are further from the truth than untriggered ones would be.
WRONG_SIGMAS = 8


@dataclass(frozen=True)
class Flaws:
    """What a bench does to each trace besides adding noise. Sizes are RMS."""

    db: float = 0.0
    deg: float = 0.0
    memory: float = 0.0  # the correlation of successive points, as when a cable flexes
    wild: float = 0.0  # the share of points that are about 10 dB above a random pattern's

    @property
    def share(self) -> complex:
        """The change of amplitude and of phase, as the two parts of a logarithm."""
        return complex(self.db * np.log(10) / 20, np.radians(self.deg))


FLAWLESS = Flaws()
FLAWED = {
    "0.01 dB, 0.1°": Flaws(0.01, 0.1),
    "0.05 dB, 0.5°": Flaws(0.05, 0.5),
    "0.05 dB, 0.5°, slowly": Flaws(0.05, 0.5, memory=0.9),
    "2% wild points": Flaws(wild=0.02),
}


class ArrayBench:
    """A controller, a VNA and their clock. A share `rate` of the pulses meet one of `mix`."""

    identity = "array bench"
    capabilities = SurfaceCapabilities(identity, 3072, batch_patterns=3072)
    flaws = FLAWLESS

    def __init__(
        self,
        world: World,
        spread: FloatArray,
        snr_db: float,
        passes_per_s: float,
        rate: float,
        seed: int,
    ) -> None:
        self.world, self.spread, self.passes_per_s = world, spread, passes_per_s
        self.noise_std, self.untriggered = spread * 10 ** (-snr_db / 20), 0
        self.rate, self.mix = rate, MIXES[seed % len(MIXES)]
        self.rng, self.now_s = np.random.default_rng(seed), 0.0
        self.played: list[tuple[float, float, int]] = []  # each sweep's start, period and pulses

    def time(self) -> float:
        return self.now_s

    def sleep(self, seconds: float) -> None:
        self.now_s += seconds

    def gain(self, times_s: FloatArray) -> ComplexArray:
        passes = times_s * self.passes_per_s
        size = 10 ** (DRIFT_DB / 20 * np.sin(2 * np.pi * passes))
        return np.asarray(size * np.exp(1j * np.radians(DRIFT_DEG) * passes))

    def gains_near(self, times_s: FloatArray) -> ComplexArray:
        """(5, times): the gain up to two points either side, since a reading's time is no finer."""
        starts_s, periods_s, _ = np.transpose(self.played)
        period_s = periods_s[np.searchsorted(starts_s, times_s) - 1]
        return self.gain(times_s + np.arange(-2, 3)[:, None] * period_s)

    def trigger_limits(self) -> TriggerLimits:
        return TriggerLimits(16_001, 1, POINT_S)

    def load_batch(self, patterns: IntArray) -> None:
        self.truth = self.world.true_readings(patterns)

    def arm(self, points: int) -> None:
        self.points, self.taken = points, self.truth[:0]

    def step_through(self, settle_s: float, point_s: float) -> None:
        count, period_s = len(self.truth), settle_s + point_s
        times_s = self.now_s + (np.arange(count) + 0.5) * period_s
        sound = self.truth * self.gain(times_s)[:, None]
        late = sound + self.rng.random((count, 1)) * np.diff(sound, axis=0, append=sound[-1:])
        kinds = np.where(self.rng.random(count) < self.rate, self.rng.choice(self.mix, count), "")
        is_late = (kinds == "late") | (kinds == "doubled late")
        on_time = (kinds != "dropped") & (kinds != "late")
        taken = np.transpose([on_time, kinds == "doubled", is_late])
        self.taken = np.concatenate([self.taken, np.stack([sound, sound, late], axis=1)[taken]])
        self.played.append((self.now_s, period_s, count))
        self.now_s += count * period_s

    def collect(self) -> ComplexArray | None:
        if len(self.taken) < self.points:
            return None
        values, flaws = self.taken[: self.points], self.flaws
        if flaws != FLAWLESS:
            draws = np.sqrt(2) * complex_normal(self.rng, *values.shape)
            draws[1:] *= np.sqrt(1 - flaws.memory**2)
            draws = lfilter([1], [1, -flaws.memory], draws, axis=0)
            logs = flaws.share.real * draws.real + 1j * flaws.share.imag * draws.imag
            wild = self.rng.random(values.shape) < flaws.wild
            values = np.where(wild, 3 * self.spread * draws, values * np.exp(logs))
        return np.asarray(values + self.noise_std * complex_normal(self.rng, *values.shape)).T

    def hold(self, states: IntArray) -> None:
        self.load_batch(states[None])

    def read(self) -> ComplexArray | None:
        self.points, self.taken = 1, self.truth * self.gain(np.array(self.now_s))
        self.untriggered += 1
        return self.collect()


@dataclass(frozen=True)
class Outcome:
    worst_sigmas: float  # NaN after a fault
    rms_sigmas: float
    failed_sweeps: int
    pulses_per_reading: float
    untriggered: int

    @property
    def wrong(self) -> bool:
        return self.worst_sigmas > WRONG_SIGMAS or self.rms_sigmas > 1


def scan_list(world: World, rng: np.random.Generator) -> IntArray:
    """From a beam to a random pattern, one cell at a time, with each pattern up to 6 times."""
    beam = world.true_responses()[0].real.argmax(axis=-1)
    turns = rng.permutation(len(beam))
    patterns = beam ^ (turns < np.arange(len(beam) // 2)[:, None])
    return np.asarray(np.repeat(patterns, rng.integers(1, 7, len(patterns)), axis=0))


def runs(
    side: int, kind: str, power_only: bool, seed: int, rate: float, flaws: Flaws = FLAWLESS
) -> list[Outcome]:
    """One panel, with one or two users, at each SNR, without and with drift."""
    world = World(Scene(rows=side, columns=side, users=1 + seed % 2, seed=seed))
    plan = plan_probes(side**2, 2, seed=seed, power_only=power_only).patterns
    patterns = plan if kind == "calibration" else scan_list(world, np.random.default_rng(seed))
    truth, spread, outcomes = world.true_readings(patterns), world.true_readings(plan).std(0), []
    pass_s = 2 * len(patterns) * (SETTLE_S + POINT_S)
    for number, (snr_db, drifts) in enumerate(product(SNRS_DB, (False, True))):
        bench = ArrayBench(world, spread, snr_db, drifts / pass_s, rate, 8 * seed + number)
        bench.flaws = flaws
        # A magnitude shows only the change of amplitude, but all of that.
        share = np.sqrt(2) * flaws.share.real if power_only else abs(flaws.share)
        noise_std = np.hypot(bench.noise_std, share * np.abs(truth))
        devices = cast(Any, bench)
        reader = triggered.TriggeredReader(
            devices,
            devices,
            tiles=np.arange(side**2),
            state_count=2,
            settle_s=SETTLE_S,
            power_only=power_only,
        )
        try:
            with patch.object(triggered, "time", bench), patch.object(instruments, "time", bench):
                times_s, values = map(np.array, zip(*reader(patterns), strict=True))
        except DeviceError:
            errors = np.full(truth.shape, np.nan)
        else:
            got, right = values[..., 0], truth * bench.gains_near(times_s)[..., None]
            misses = np.abs(got) - np.abs(right) if power_only else got - right
            errors = np.abs(misses).min(axis=0) / noise_std
            assert np.isfinite(errors).all()
        # A magnitude shows half of the noise's power.
        rms = np.sqrt((1 + power_only) * np.mean(errors**2, axis=0)).max()
        pulses = sum(count for *_, count in bench.played)
        costs = reader.failed_sweeps, pulses / len(truth), bench.untriggered
        outcomes.append(Outcome(errors.max(), rms, *costs))
    return outcomes


def row(rate: float, kind: str, power_only: bool, seeds: range) -> tuple[object, ...]:
    panels = product(SIDES, seeds)
    found = [each for side, seed in panels for each in runs(side, kind, power_only, seed, rate)]
    ended = [each for each in found if not np.isnan(each.worst_sigmas)]
    wrong = sum(each.wrong for each in ended)
    return (
        *(f"{rate:.0%}", kind, "power" if power_only else "complex"),
        *(len(ended) - wrong, len(found) - len(ended), wrong),
        f"{max(each.worst_sigmas for each in ended):.1f}",
        f"{max(each.rms_sigmas for each in ended):.2f}",
        *costs_of(found),
    )


def flawed_row(name: str, seeds: range) -> tuple[object, ...]:
    """Sound triggers on 8 x 8 cells, with both kinds of list and of reading."""
    cases = product(KINDS, (False, True), seeds)
    found = [each for case in cases for each in runs(8, *case, 0, FLAWED[name])]
    faults = sum(np.isnan(each.worst_sigmas) for each in found)
    return name, len(found) - faults, faults, *costs_of(found)


def costs_of(found: list[Outcome]) -> tuple[object, ...]:
    return (
        sum(each.failed_sweeps > 0 for each in found),
        sum(each.untriggered > 0 for each in found),
        f"{np.mean([each.pulses_per_reading for each in found]):.1f}",
    )


def main(seeds: range) -> None:
    cases = product((0.01, 0), KINDS, (False, True))
    header = "bad triggers", "patterns", "readings", "right", "clear fault", "wrong (target: 0)"
    errors = "worst reading, standard deviations", "worst run's RMS error, against untriggered"
    costs = "runs with a batch read again", "or read untriggered", "pulses a reading"
    print_table((*header, *errors, *costs), [row(*case, seeds) for case in cases])
    rows = [flawed_row(name, seeds[: max(len(seeds) // 10, 1)]) for name in FLAWED]
    print_table(("flaw", "finished", "clear fault", *costs), rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100, help="panels of each size")
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    main(range(options.first_seed, options.first_seed + options.seeds))
