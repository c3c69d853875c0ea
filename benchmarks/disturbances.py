"""The whole loop under drift and wild readings, judged by the simulator's truth."""

import argparse
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.common import print_table
from benchmarks.loop import true_rate
from trtc_hw import app
from trtc_hw.app.results.journal import read_journal
from trtc_hw.app.results.summary import summarise
from trtc_hw.app.simulation import simulated_bench_text
from trtc_hw.arrays import ComplexArray, FloatArray
from trtc_hw.calibration import plan_probes
from trtc_hw.sim.bench import serve_bench
from trtc_hw.sim.physics import World
from trtc_hw.sim.scene import Scene

GROUPS = 0, 1
TABLE = 256  # patterns: 16 QPSK frames of 16 slots

# The factor on a user's reading, from the user and the passes over the table so far.
Disturbance = Callable[[int, float, np.random.Generator], complex]


def linear(user: int, passes: float, _: np.random.Generator) -> complex:
    return complex(np.exp((-1) ** user * 1j * np.radians(30) * passes))


def wandering(user: int, passes: float, _: np.random.Generator) -> complex:
    swing = np.sin(2 * np.pi * passes + 2 * user)
    return complex(np.exp(1j * np.radians(15) * swing) * 10 ** (0.25 * swing / 20))


def wild(user: int, passes: float, rng: np.random.Generator) -> complex:
    """Each user's reading is wild on its own: a dropout, or a spike of 2 to 10 times."""
    if rng.random() >= 0.02:
        return 1
    return complex(rng.integers(2) * rng.uniform(2, 10) * np.exp(2j * np.pi * rng.random()))


DISTURBANCES: dict[str, Disturbance] = {
    "steady and clean": lambda *_: 1,
    "30 degrees a pass, each user its own way": linear,
    "a swing of 30 degrees and 0.5 dB in each pass": wandering,
    "2% of the readings wild": wild,
    "30 degrees a pass, and 2% wild": lambda *given: linear(*given) * wild(*given),
}


class DisturbedWorld(World):
    def __init__(self, scene: Scene, disturbance: Disturbance) -> None:
        super().__init__(scene)
        self._disturbance, self._rng = disturbance, np.random.default_rng([scene.seed, 1])
        self._sweeps = 0

    def measure(
        self, parameter: str, frequencies_hz: FloatArray, power_dbm: float, if_bandwidth_hz: float
    ) -> ComplexArray:
        self._sweeps += 1
        passes = self._sweeps / len(GROUPS) / TABLE
        factor = self._disturbance(int(parameter[1]) - 2, passes, self._rng)
        return factor * super().measure(parameter, frequencies_hz, power_dbm, if_bandwidth_hz)


@dataclass(frozen=True)
class Outcome:
    delivered: float
    reported: float
    extra_readings: int  # beyond the calibration plan and the tables' own patterns
    findings: int


def outcome(scene: Scene, disturbance: Disturbance) -> Outcome:
    world = DisturbedWorld(scene, disturbance)
    with serve_bench(world) as served, tempfile.TemporaryDirectory() as folder:
        bench, out = Path(folder, "bench.toml"), Path(folder, "run")
        text = simulated_bench_text(world, served, GROUPS, "trtc", "pna")
        bench.write_text(text.replace("# settle_s = 0.001", "settle_s = 0"))
        result = app.run(bench, out, report=False)
        readings = len(read_journal(out / "readings.jsonl"))
    assert result.measurement is not None
    planned = len(plan_probes(scene.elements, 2).patterns)
    planned += TABLE * len(result.measurement.tried_measured)
    findings = len(summarise(result)["findings"])
    reported = result.measurement.rates.sum_rate
    return Outcome(true_rate(scene, result), reported, readings - planned, findings)


def main(seeds: int, sides: list[int]) -> None:
    rows = []
    for side in sides:
        scenes = [Scene(rows=side, columns=side, users=2, seed=seed) for seed in range(seeds)]
        steady = None
        for name, disturbance in DISTURBANCES.items():
            runs = [outcome(scene, disturbance) for scene in scenes]
            delivered = np.array([run.delivered for run in runs])
            steady = delivered if steady is None else steady
            gaps = np.abs([run.reported for run in runs] / delivered - 1)
            rows.append(
                (
                    *(f"{side} x {side}", name),
                    *(
                        f"{share:.1%}"
                        for share in (np.mean(delivered / steady), min(delivered / steady))
                    ),
                    f"{gaps.max():.1%}",
                    f"{np.mean([run.extra_readings for run in runs]):.0f}",
                    f"{sum(run.findings > 0 for run in runs)} of {seeds}",
                )
            )
    header = "panel", "bench", "delivered over steady, mean", "lowest (target 98%)"
    print_table(
        (
            *header,
            "reported, largest error (target 2%)",
            "extra readings, mean",
            "runs with a finding",
        ),
        rows,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--sides", type=int, nargs="+", default=[8, 16])
    main(**vars(parser.parse_args()))
