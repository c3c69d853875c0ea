"""The whole loop on the simulated bench: its accuracy, refinement's gain, and its cost."""

import resource
import tempfile
import time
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
STAGES = "calibrate", "solve", "map", "measure"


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


def scale() -> None:
    """The usual panel, then ten times it. Memory is the whole process's, so the order matters."""
    rows = []
    for shape in (16, 16), (40, 64):
        scene = Scene(rows=shape[0], columns=shape[1])
        with (
            app.simulated_bench(scene, groups=GROUPS) as bench,
            tempfile.TemporaryDirectory() as out,
        ):
            start_s = time.perf_counter()
            stages_s = app.run(bench, out).stage_times_s
            total_s = time.perf_counter() - start_s
            folder_mb = sum(path.stat().st_size for path in Path(out).iterdir()) / 1e6
        times = (f"{value:.2f}" for value in (*(stages_s[stage] for stage in STAGES), total_s))
        peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        rows.append((scene.elements, *times, f"{peak_mb:.0f}", f"{folder_mb:.1f}"))
    stages = (f"{stage}, s" for stage in STAGES)
    print_table(("elements", *stages, "all, with the report, s", "memory, MB", "folder, MB"), rows)


if __name__ == "__main__":
    demo()
    refinement()
    scale()
