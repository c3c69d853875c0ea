"""Calibration errors and findings, on the simulated bench: `python -m benchmarks.calibration`.

SNR is, for each user, the cells' mean power over random patterns (leakage left out) over the noise
power of one reading. It is 30 dB throughout. Errors are means over seeds, users and elements.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.common import median_time_s, print_table
from trtc_hw.arrays import ComplexArray, FloatArray, IntArray
from trtc_hw.calibration import (
    Calibration,
    diagnose,
    fit_complex,
    fit_power,
    fit_sweep,
    plan_probes,
)
from trtc_hw.sim.channels import complex_normal
from trtc_hw.sim.physics import World
from trtc_hw.sim.scene import Scene
from trtc_hw.units import power_db

SIDES = (4, 8, 16)
SEEDS = 100
FEWER_SEEDS = 20  # for the slower tables
SNR_DB = 30.0
READING_S = 0.01


class Trial:
    """One simulated panel with four users, its plan, and readings with noise at `SNR_DB`."""

    def __init__(self, scene: Scene, *, power_only: bool = False) -> None:
        self.now_s = 0.0
        self.world = World(scene, lambda: self.now_s)
        self.plan = plan_probes(scene.elements, 2, seed=scene.seed, power_only=power_only)
        self.rng = np.random.default_rng([scene.seed, 1])
        self.truth = self.world.true_responses()[:, :, 0]
        self.noise_std = np.linalg.norm(self.truth, axis=1) * 10 ** (-SNR_DB / 20)

    def noise(self, rows: int) -> ComplexArray:
        return np.asarray(self.noise_std * complex_normal(self.rng, rows, len(self.truth)))

    def read(self, patterns: IntArray) -> ComplexArray:
        return self.world.true_readings(patterns) + self.noise(len(patterns))

    def read_in_time(self) -> ComplexArray:
        """The plan, with the world's own drift and settling, in a run that lasts one second."""
        scene, patterns = self.world.scene, self.plan.patterns
        frequency_hz, readings = np.array([scene.frequency_hz]), []
        for pattern in patterns:
            self.world.latch(pattern)
            self.now_s += 1 / len(patterns)
            for user in range(scene.users):
                # An IF bandwidth of zero leaves the noise to `SNR_DB`.
                readings.append(self.world.measure(f"S{user + 2}1", frequency_hz, 0, 0))
        return np.reshape(readings, (len(patterns), -1)) + self.noise(len(patterns))

    def error(self, responses: ComplexArray) -> float:
        """The squared error of a response (users x elements), over the noise power."""
        return float(np.mean(np.abs((responses - self.truth) / self.noise_std[:, None]) ** 2))

    def errors(self, fit: Calibration) -> tuple[float, float]:
        """The error apart from each user's common phase, and with it."""
        responses = fit.responses[:, :, 0]
        turn = np.angle(np.sum(responses * self.truth.conj(), axis=1, keepdims=True))
        return self.error(responses * np.exp(-1j * turn)), self.error(responses)


def scenes(side: int, count: int = SEEDS) -> list[Scene]:
    return [Scene(rows=side, columns=side, seed=seed) for seed in range(count)]


def in_db(ratio: float | FloatArray) -> str:
    return f"{float(power_db(ratio)):+.2f} dB"


def accuracy(side: int) -> list[object]:
    count, planned, singly = side**2, [], []
    for scene in scenes(side):
        trial = Trial(scene)
        planned.append(trial.errors(fit_complex(trial.plan, trial.read(trial.plan.patterns)))[1])
        one_at_a_time = trial.read(np.eye(count + 1, count, dtype=int))
        singly.append(trial.error((one_at_a_time[-1] - one_at_a_time[:-1]).T / 2))
    rows, probes = len(trial.plan.patterns), int(np.sum(trial.plan.roles == "probe"))
    return [
        count,
        f"{rows} ({math.floor(1.15 * count + 24)})",
        probes,
        in_db(probes * float(np.mean(planned))),
        in_db(rows * float(np.mean(planned))),
        in_db((count + 1) * float(np.mean(singly))),
    ]


def disturbances(side: int) -> list[object]:
    errors = []
    for scene in scenes(side):
        trial = Trial(scene)
        plan, rows = trial.plan, len(trial.plan.patterns)
        clean, noise = trial.world.true_readings(plan.patterns), trial.noise(rows)
        time = np.linspace(0, 1, rows)[:, None]
        warming = np.expm1(-3 * time) / np.expm1(-3)
        fits = [
            fit_complex(plan, clean * np.exp(1j * np.radians(30) * (shape - 1)) + noise)
            for shape in (np.ones_like(time), time, warming)
        ]
        stop = int(trial.rng.integers(1, rows))
        resumed = plan.resumed(stop)
        stepped = trial.world.true_readings(resumed.patterns)
        stepped[:stop] *= 10 ** (0.5 / 20) * np.exp(2j * np.pi * trial.rng.random(scene.users))
        fits.append(fit_complex(resumed, stepped + trial.noise(len(stepped))))
        errors.append([trial.errors(fit) for fit in fits])
    steady, *others = np.mean(errors, axis=0)
    return [side**2, *(" / ".join(map(in_db, other / steady)) for other in others)]


def power_only(side: int) -> list[object]:
    errors_db = []
    for scene in scenes(side, FEWER_SEEDS):
        trial = Trial(scene, power_only=True)
        fit = fit_power(trial.plan, np.abs(trial.read(trial.plan.patterns)) ** 2)
        unseen = trial.rng.integers(2, size=(500, scene.elements))
        true = np.abs(trial.world.true_readings(unseen))
        misses = np.abs(fit.predict(unseen)) - true
        errors_db.append(power_db(np.sum(misses**2, axis=0) / np.sum(true**2, axis=0)))
    median_db, worst_db = np.quantile(errors_db, [0.5, 1])
    return [side**2, len(trial.plan.patterns), f"{median_db:.1f} dB", f"{worst_db:.1f} dB"]


def stuck_cells(side: int, **changes: int | str) -> list[object]:
    planted = found = false_alarms = suspected = wrongly_suspected = healthy_findings = 0
    for scene in scenes(side):
        healthy = replace(scene, **changes)  # type: ignore[arg-type]
        stuck = np.random.default_rng(scene.seed).permutation(side**2)[: math.ceil(side**2 / 20)]
        faulty, sound = (
            diagnose(fit_complex(trial.plan, trial.read(trial.plan.patterns)), shape=(side, side))
            for trial in (Trial(replace(healthy, stuck_cells=tuple(stuck))), Trial(healthy))
        )
        planted += len(stuck)
        found += int(faulty.stuck[stuck].sum())
        false_alarms += int(np.delete(faulty.stuck | faulty.weak, stuck).sum())
        suspected += int(faulty.suspect[stuck].sum())
        wrongly_suspected += int(np.delete(faulty.suspect, stuck).sum())
        healthy_findings += len(sound.findings)
    users = f"{healthy.users}, {healthy.channel.replace('_', ' ')}"
    suspects = f"{suspected} / {wrongly_suspected}"
    return [side**2, users, f"{found} of {planted}", false_alarms, suspects, healthy_findings]


def causes(side: int) -> list[object]:
    reading_s = 1 / len(plan_probes(side**2, 2).patterns)
    faults = {
        "coupling": {"coupling_db": -20.0},
        "The phase of": {"drift_deg_per_s": 30.0},
        "The gain of": {"drift_db_per_s": 2.0},
        "settling time is too short": {"settling_s": reading_s / math.log(10)},
    }
    row: list[object] = [side**2]
    for words, fault in faults.items():
        named = 0
        for scene in scenes(side, FEWER_SEEDS):
            trial = Trial(replace(scene, **fault))  # type: ignore[arg-type]
            fit = fit_complex(trial.plan, trial.read_in_time())
            findings = diagnose(fit, shape=(side, side)).findings
            named += len(findings) == 1 and words in findings[0]
        row.append(f"{named} of {FEWER_SEEDS}")
    return row


def fit_time(rows: int, columns: int, frequencies: int) -> list[object]:
    trial = Trial(Scene(rows=rows, columns=columns))
    patterns = trial.plan.patterns
    sweep = np.stack([trial.read(patterns) for _ in range(frequencies)], axis=2)
    fit_s = median_time_s(partial(fit_sweep, trial.plan, sweep), repeats=3)
    reading_s = len(patterns) * READING_S
    times = f"{reading_s:.1f} s", f"{fit_s:.2f} s", f"{fit_s / reading_s:.3f}"
    return [rows * columns, frequencies, len(patterns), *times]


def main() -> None:
    print(f"Simulated one-bit panels, 4 users, {SNR_DB:.0f} dB SNR, {SEEDS} seeds.\n")
    print("Complex error over the noise bound sigma^2/M (target: within 1 dB).\n")
    print_table(
        [
            "elements",
            "readings (at most)",
            "probes",
            "M = probes",
            "M = all readings",
            "element by element, M = N + 1",
        ],
        map(accuracy, SIDES),
    )
    print("Extra error, apart from / with each user's common phase at the end of the run.\n")
    print_table(
        ["elements", "30 degrees, linear (target: under 1 dB)", "30 degrees, warm-up", "resumed"],
        map(disturbances, SIDES),
    )
    print(f"Power only: the error of unseen patterns' amplitude, {FEWER_SEEDS} seeds.\n")
    print_table(
        ["elements", "readings", "median (target: -35 dB)", "worst"], map(power_only, SIDES)
    )
    print("5% stuck cells (target: all found, no false alarm).")
    print("To one fading user, a stuck cell and a deep fade look alike, so it is only a suspect.\n")
    print_table(
        [
            "elements",
            "users",
            "found",
            "false alarms",
            "suspects, right / wrong",
            "findings on healthy panels",
        ],
        [
            *map(stuck_cells, SIDES),
            *(stuck_cells(side, users=1, channel="line_of_sight") for side in SIDES),
            *(stuck_cells(side, users=1) for side in SIDES),
        ],
    )
    print("Runs in which the diagnosis names the simulator's fault, and nothing else.\n")
    print_table(
        ["elements", "coupling of -20 dB", "30 degrees of drift", "2 dB of drift", "10% unsettled"],
        map(causes, SIDES),
    )
    print("Fitting time over reading time, at 10 ms a pattern (target at 2,560: under 0.1).\n")
    print_table(
        ["elements", "frequencies", "patterns", "reading", "fitting", "ratio"],
        [fit_time(40, 64, 1), fit_time(16, 16, 51)],
    )


if __name__ == "__main__":
    main()
