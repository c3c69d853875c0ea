"""Steering, predicted cuts and nulls from a calibration: `python -m benchmarks.steering`.

Every true level comes from the solved panel or the simulator, and none from the calibration. The
readings have 40 dB of SNR, for the switched field of a random pattern. Seed 1 is the panel in
tests/data/panels, and nec2c solves the others.
"""

import argparse
import tempfile
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.common import print_table
from benchmarks.solve_panel import ARC_DEG, ARC_RANGE_M, solve_panel
from trtc_hw.app.aiming import aim
from trtc_hw.app.aperture import aperture_of
from trtc_hw.app.bench import Bench, load_bench
from trtc_hw.app.results.result import Result
from trtc_hw.arrays import FloatArray, IntArray
from trtc_hw.calibration import fit_complex, fit_coupled, plan_coupled, plan_probes
from trtc_hw.sim.channels import complex_normal
from trtc_hw.sim.physics import World
from trtc_hw.sim.scene import Scene
from trtc_hw.sim.solved_panel import SolvedPanel
from trtc_hw.units import power_db

PANELS = Path(__file__).parents[1] / "tests" / "data" / "panels"
READING_SNR_DB = 40.0
FEED_ERROR_M = np.array([0.02, 0, 0.02])
TARGETS = np.flatnonzero(np.abs(ARC_DEG) <= 50)
BORESIGHT = int(np.abs(ARC_DEG).argmin())


@cache
def arc_world(seed: int) -> World:
    stored = PANELS / "transmitarray_8_arc.npz"
    arrays = np.load(stored) if seed == 1 else solve_panel("transmitarray", 8, seed, arc=True)
    return World(Scene.of_panel(SolvedPanel.from_arrays(arrays), seed=seed))


def bench_of(world: World, users: Sequence[int], feed_error_m: FloatArray | float = 0) -> Bench:
    scene = world.scene
    text = (
        f'[surface]\ndriver = "trtc"\nport = "none"\nrows = {scene.rows}\n'
        f"columns = {scene.columns}\n"
        f"feed_position_m = {np.add(scene.feed_position_m, feed_error_m).tolist()}\n"
        f"[vna]\nfrequency_hz = {scene.frequency_hz}\n"
    )
    for user in users:
        text += f'[[users]]\nname = "{user}"\n'
        text += f"position_m = {world.user_positions_m[user].tolist()}\n"
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "bench.toml").write_text(text)
        return load_bench(Path(folder, "bench.toml"))


def calibrated(world: World, bench: Bench, *, coupled: bool = False) -> Result:
    scene, users = world.scene, [int(user.name) for user in bench.settings.users]
    shape = scene.rows, scene.columns
    plan = plan_coupled(shape) if coupled else plan_probes(scene.elements, 2, seed=scene.seed)
    clean = world.true_readings(plan.patterns)[:, users]
    noise = complex_normal(np.random.default_rng([scene.seed, 7]), *clean.shape)
    readings = clean + clean.std(axis=0) * 10 ** (-READING_SNR_DB / 20) * noise
    cells = fit_coupled(plan.patterns, readings, shape) if coupled else fit_complex(plan, readings)
    return Result(bench.experiment, bench.cell, cells)


def levels_db(world: World, patterns: IntArray | Sequence[IntArray]) -> FloatArray:
    flat = np.reshape(patterns, (-1, world.scene.elements))
    return power_db(np.abs(world.true_readings(flat)) ** 2)


def steering_rows(seeds: Sequence[int]) -> Iterator[list[object]]:
    """Each cut is taken relative to its own peak, since a prediction has no scale."""
    losses_db: dict[str, list[FloatArray]] = {}
    errors_db: dict[str, list[float]] = {}
    findings = 0
    for seed in seeds:
        world = arc_world(seed)
        everywhere = bench_of(world, TARGETS.tolist())
        at_targets = calibrated(world, everywhere)
        best = [aim(everywhere, at_targets, users=[str(user)]).states for user in TARGETS]
        best_db = levels_db(world, best)[:, TARGETS].diagonal()
        right, wrong = bench_of(world, [BORESIGHT]), bench_of(world, [BORESIGHT], FEED_ERROR_M)
        apertures = {
            "geometry, feed right": aperture_of(right),
            "geometry, feed 2 cm wrong": aperture_of(wrong),
            "one calibration, feed 2 cm wrong": aperture_of(wrong, calibrated(world, wrong)),
        }
        for name, aperture in apertures.items():
            findings += len(aperture.findings)
            patterns = np.array([aperture.pattern((ARC_DEG[user], 0)) for user in TARGETS])
            true_db = levels_db(world, patterns)
            losses_db.setdefault(name, []).append(best_db - true_db[:, TARGETS].diagonal())
            predicted_db = power_db(np.abs(aperture.field(patterns, ARC_DEG, 0, ARC_RANGE_M)) ** 2)
            for true, predicted in zip(true_db, predicted_db, strict=True):
                apart = (predicted - predicted.max()) - (true - true.max())
                near_peak = true > true.max() - 10
                errors_db.setdefault(name, []).append(np.mean(apart[near_peak] ** 2))
    for name, losses in losses_db.items():
        by_panel = np.reshape(errors_db[name], (len(seeds), -1)).mean(axis=1) ** 0.5
        yield [
            name,
            *(
                f"{each:.2f}"
                for each in (np.mean(losses), np.mean(losses, 1).max(), np.max(losses))
            ),
            *(f"{each:.2f}" for each in (np.mean(errors_db[name]) ** 0.5, by_panel.max())),
        ]
    print(f"{findings} of {len(seeds)} calibrations had a finding.\n")


def null_row(name: str, worlds: Sequence[World], nulls: int, coupled: bool = False) -> list[object]:
    depths_db, expected_db, losses_db, close = [], [], [], []
    for world in worlds:
        rng, count = np.random.default_rng([world.scene.seed, 3]), world.scene.users
        # On the arc, the users are 30 degrees apart, and the second is served.
        users = list(range(count)) if count < len(ARC_DEG) else [18, 30, 6, 42]
        bench = bench_of(world, users[: 1 + nulls])
        stored, names = calibrated(world, bench, coupled=coupled), list(map(str, users))
        alone = aim(bench, stored, users=names[:1])
        nulled = aim(bench, stored, users=names[:1], nulls=names[1 : 1 + nulls])
        alone_db, nulled_db = levels_db(world, [alone.states, nulled.states])[:, users]
        random = world.true_readings(rng.integers(2, size=(300, world.scene.elements)))[:, users]
        depths_db += list((power_db(np.mean(np.abs(random) ** 2, 0)) - nulled_db)[1 : 1 + nulls])
        expected_db += [null.depth_db for null in nulled.nulls]
        losses_db.append(alone_db[0] - nulled_db[0])
        close.append(any("too close" in finding for finding in nulled.findings))
    costly = np.greater(losses_db, 1)
    depths = _mean_depth_db(expected_db), _mean_depth_db(depths_db), min(depths_db)
    losses = np.mean(losses_db), max(losses_db)
    figures = *(f"{each:.1f}" for each in depths), *(f"{each:.2f}" for each in losses)
    return [name, nulls, *figures, f"{costly.sum()} ({(costly & close).sum()})"]


def _mean_depth_db(depths_db: Sequence[float | None]) -> float:
    """Of the mean power, so that one lucky null does not count for much."""
    return -float(power_db(np.mean(10 ** (-np.array(depths_db, float) / 10))))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="the stored panel, and 3 simulated")
    quick = parser.parse_args().quick
    seeds, draws = ([1], range(3)) if quick else ([2, 3, 4, 5, 6], range(30))
    header = "pattern from", "loss, dB: mean", "worst panel", "worst angle", "cut, dB RMS"
    print_table([*header, "worst panel"], list(steering_rows(seeds)))

    def simulated(side: int) -> list[World]:
        return [World(Scene(rows=side, columns=side, seed=seed)) for seed in draws]

    solved = [arc_world(seed) for seed in seeds]
    header = "panel", "nulls", "stated depth, dB", "true depth", "least"
    print_table(
        [*header, "cost, dB: mean", "worst", "over 1 dB (found too close)"],
        [
            null_row("256 simulated cells", simulated(16), 1),
            null_row("256 simulated cells", simulated(16), 3),
            null_row("64 simulated cells", simulated(8), 1),
            null_row("64 full-wave cells, additive model", solved, 1),
            null_row("64 full-wave cells, coupled model", solved, 1, coupled=True),
        ],
    )


if __name__ == "__main__":
    main()
