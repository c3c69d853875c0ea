"""The whole loop on the simulated bench: measured against predicted, and refinement's gain."""

import tempfile
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.common import print_table
from trtc_hw import app
from trtc_hw.mapping import harmonic
from trtc_hw.rates import delivered_rates
from trtc_hw.sim.physics import World
from trtc_hw.sim.scene import Scene

SEEDS = range(20)
GROUPS = 0, 0, 1, 1


def demo() -> None:
    rates = []
    for seed in SEEDS:
        with tempfile.TemporaryDirectory() as out:
            result = app.demo(out, seed=seed, report=False)
        rates.append((result.ideal_rate, result.predicted_rate, result.measured_rate))
    ideal, predicted, measured = np.array(rates, dtype=float).T
    worst = np.abs(measured / predicted - 1).max()
    means = (f"{values.mean():.2f}" for values in (ideal, predicted, measured))
    header = "ideal", "predicted", "measured", "largest gap, measured to predicted", "target"
    print_table(header, [(*means, f"{worst:.1%}", "5%")])


def true_rate(scene: Scene, result: app.Result) -> float:
    """By the simulator's truth. The best of several noisy measurements would flatter refinement."""
    assert result.states is not None and result.codes is not None
    experiment = result.experiment
    slots = World(scene).true_readings(result.states.transpose(0, 2, 1)).transpose(2, 0, 1)
    received = harmonic(slots) * experiment.feed_amplitude
    symbols = result.codes.symbols
    return delivered_rates(received, symbols, experiment.groups, experiment.noise_w).sum_rate


def before_and_after(scene: Scene) -> tuple[float, float]:
    with app.simulated_bench(scene, groups=GROUPS) as bench, tempfile.TemporaryDirectory() as out:
        # Waiting for cells that have no settling time would only slow the benchmark.
        bench.write_text(bench.read_text().replace("# settle_s = 0.001", "settle_s = 0"))
        mapped = app.map_codes(app.calibrate(bench, Path(out, "calibrated")))
        refined = app.measure(bench, mapped, Path(out, "refined"), refine_rounds=2)
    return true_rate(scene, mapped), true_rate(scene, refined)


def refinement() -> None:
    rows = []
    for side, coupling_db in product((4, 8, 16), (-25, -15)):
        scenes = (Scene(rows=side, columns=side, coupling_db=coupling_db, seed=s) for s in SEEDS)
        before, after = np.array([before_and_after(scene) for scene in scenes]).T
        gains = after / before - 1
        means = f"{before.mean():.2f}", f"{after.mean():.2f}", f"{gains.mean():+.1%}"
        rows.append((side**2, coupling_db, *means, f"{gains.min():+.1%}"))
    header = "elements", "coupling, dB", "as mapped", "refined", "mean gain"
    print_table((*header, "least gain (target: 0, within noise)"), rows)


if __name__ == "__main__":
    demo()
    refinement()
