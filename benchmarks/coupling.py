"""The coupled model on full-wave panels: `python -m benchmarks.coupling`.

The panels are those in tests/data/panels, and others that nec2c solves with new seeds. Every true
figure comes from the solved panel, and none from the fitted model. The weakest user has 40 dB of
reading SNR, and 15 dB of link SNR, for the switched field of a random pattern.
"""

import argparse
import tempfile
import time
import tracemalloc
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.common import print_table
from benchmarks.solve_panel import KINDS, solve_panel
from trtc_hw import app, make_modulator, map_static
from trtc_hw.app.bench import load_bench
from trtc_hw.app.results.result import Result
from trtc_hw.app.simulation import simulated_bench
from trtc_hw.arrays import ComplexArray, IntArray
from trtc_hw.calibration import Calibration, fit_coupled, fit_log, plan_coupled
from trtc_hw.mapping import Codes, harmonic, rates_of
from trtc_hw.problem import Problem
from trtc_hw.sim.channels import complex_normal
from trtc_hw.sim.physics import World
from trtc_hw.sim.scene import Scene
from trtc_hw.sim.solved_panel import SolvedPanel
from trtc_hw.units import power_db

PANELS = Path(__file__).parents[1] / "tests" / "data" / "panels"
GROUPS = (0, 0, 1, 1)
READING_SNR_DB, LINK_SNR_DB, READING_S = 40.0, 15.0, 0.03
TABLES = ("fit", "counts", "loop", "mapping")
PATTERNS_PER_CELL = (2, 3, 4, 6, 8)


class Panel:
    """A solved panel, and the true readings of random patterns that no fit sees."""

    def __init__(self, kind: str, side: int, seed: int) -> None:
        stored = PANELS / f"{kind}_{side}.npz"
        arrays = np.load(stored) if seed == 1 and stored.exists() else solve_panel(kind, side, seed)
        self.name, self.shape, self.seed = f"{kind}, {side} x {side}", (side, side), seed
        self.scene = Scene.of_panel(SolvedPanel.from_arrays(arrays), seed=seed)
        self.truth = World(self.scene).true_readings
        self.rng = np.random.default_rng([seed, 5])
        self.unseen = self.rng.integers(2, size=(max(200, 2**15 // side**2), side * side))
        self.unseen_truth = self.truth(self.unseen)
        self.switched = self.unseen_truth.var(axis=0)

    def read(self, patterns: IntArray) -> ComplexArray:
        """Readings in which every user, and not only the weakest, has the reading SNR."""
        noise = complex_normal(self.rng, len(patterns), len(GROUPS))
        std = np.sqrt(self.switched * 10 ** (-READING_SNR_DB / 10))
        return np.asarray(self.truth(patterns) + std * noise)

    def error_db(self, calibration: Calibration) -> float:
        """The worst user's error power over that of its switched field."""
        error = np.mean(np.abs(calibration.predict(self.unseen) - self.unseen_truth) ** 2, axis=0)
        return float(power_db(error / self.switched).max())

    def true_codes(self, result: Result, codes: Codes, problem: Problem | None = None) -> Codes:
        problem = problem or result.problem
        assert problem is not None
        values = self.truth(codes.states.swapaxes(1, 2)).transpose(2, 0, 1)
        received = values[:, :, 0] if codes.static else harmonic(values)
        rates = rates_of(problem, codes, received * result.experiment.feed_amplitude)
        return replace(codes, rates=rates)

    def run(self, model: str, refine_rounds: int) -> Result:
        """The whole loop, through the drivers and the emulated instruments."""
        weakest_db = float(power_db(self.switched.min()))
        with simulated_bench(self.scene, groups=GROUPS) as path:
            settings = load_bench(path).settings
        per_hz = settings.vna.power_dbm - float(power_db(settings.vna.if_bandwidth_hz))
        scene = replace(self.scene, vna_noise_dbm_per_hz=per_hz + weakest_db - READING_SNR_DB)
        with simulated_bench(scene, groups=GROUPS) as path, tempfile.TemporaryDirectory() as out:
            bench = load_bench(path)
            changes = {
                "surface": {"settle_s": 0.0},
                "calibration": {"model": model},
                "codes": {"refine_rounds": refine_rounds},
                "link": {"noise_dbm": settings.link.feed_power_dbm + weakest_db - LINK_SNR_DB},
            }
            tables = {
                name: getattr(bench.settings, name).model_copy(update=keys)
                for name, keys in changes.items()
            }
            bench = replace(bench, settings=bench.settings.model_copy(update=tables))
            return app.run(bench, Path(out) / "run", report=False)


def loop_row(panel: Panel, coupled: Result) -> list[object]:
    additive = panel.run("additive", 3)
    assert coupled.calibration and coupled.codes and additive.codes and additive.measurement
    true = panel.true_codes(coupled, coupled.codes).sum_rate
    return [
        panel.name,
        panel.seed,
        f"{panel.error_db(coupled.calibration):.1f}",
        f"{coupled.codes.sum_rate:.2f}",
        f"{true:.2f}",
        f"{coupled.codes.sum_rate / true - 1:+.2%}",
        f"{additive.measurement.tried_predicted[0]:.2f}",
        f"{additive.measurement.tried_measured[0]:.2f}",
        f"{panel.true_codes(additive, additive.codes).sum_rate:.2f}",
    ]


def fit_row(panel: Panel) -> list[object]:
    patterns = plan_coupled(panel.shape, seed=panel.seed).patterns
    readings = panel.read(patterns)
    tracemalloc.start()
    start_s = time.process_time()
    calibration = fit_coupled(patterns, readings, panel.shape)
    fit_s, peak_bytes = time.process_time() - start_s, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert calibration.coupling is not None
    return [
        panel.name,
        panel.seed,
        len(patterns),
        calibration.coupling.order,
        f"{panel.error_db(fit_log(patterns, readings, power_only=False)):.1f}",
        f"{panel.error_db(calibration):.1f}",
        f"{fit_s:.1f}",
        f"{fit_s / (READING_S * len(patterns)):.2f}",
        f"{peak_bytes / 1e6:.0f}",
    ]


def count_row(panels: list[Panel]) -> Iterator[str]:
    yield panels[0].name
    for each in PATTERNS_PER_CELL:
        errors_db = []
        for panel in panels:
            cells = panel.scene.elements
            patterns = panel.rng.integers(2, size=(each * cells, cells))
            calibration = fit_coupled(patterns, panel.read(patterns), panel.shape)
            errors_db.append(panel.error_db(calibration))
        yield f"{np.median(errors_db):.0f} ({max(errors_db):.0f})"


def mapping_row(panel: Panel, result: Result) -> Iterator[str]:
    """A modulator and static patterns, made with and without the coupled model."""
    calibration, problem, beams = result.calibration, result.problem, result.beams
    assert calibration and problem and beams
    amplitude = result.experiment.feed_amplitude
    at_carrier = replace(problem, power_w=np.full(problem.element_count, amplitude**2))

    def model(patterns: IntArray) -> ComplexArray:
        return calibration.predict(patterns) * amplitude

    yield panel.name
    for panel_model in (None, model):
        modulator = make_modulator(
            problem,
            beams.weights,
            constellation="256qam",
            responses=calibration.responses,
            panel_model=panel_model,
        )
        labels = panel.rng.integers(256, size=(2, 256))
        start_s = time.process_time()
        modulator.encode(labels)
        frame_ms = 1e3 * (time.process_time() - start_s) / labels.shape[1]
        sample = modulator.sample(256)
        true = panel.true_codes(result, sample).carried_rate
        yield f"{sample.carried_rate:.2f}, {true:.2f}, {frame_ms:.2f} ms"
    for panel_model in (None, model):
        codes = map_static(
            at_carrier,
            responses=calibration.responses,
            leakage=calibration.leakage * amplitude,
            panel_model=panel_model,
        )
        yield f"{codes.sum_rate:.2f}, {panel.true_codes(result, codes, at_carrier).sum_rate:.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=TABLES)
    parser.add_argument("--sides", nargs="+", type=int, default=[4, 8], help="others need nec2c")
    parser.add_argument("--seeds", type=int, default=4, help="more than 1 need nec2c")
    options = parser.parse_args()
    families = [
        [Panel(kind, side, seed) for seed in range(1, options.seeds + 1)]
        for kind in KINDS
        for side in options.sides
    ]
    panels = [panel for family in families for panel in family]
    fit_coupled(
        panels[0].unseen[:99, :4], panels[0].unseen_truth[:99], (2, 2)
    )  # loads the libraries
    coupled_run = cache(lambda panel: panel.run("coupled", 0))

    if "fit" in options.tables:
        header = ["order", "additive, dB", "coupled, dB", "fit, s", "over reading time", "MB"]
        print_table(["panel", "seed", "readings", *header], map(fit_row, panels))
    if "counts" in options.tables:
        print("Error in dB against the count of readings: the median of the seeds (and the worst)")
        header = [f"{each} N" for each in PATTERNS_PER_CELL]
        print_table(["panel", *header], (list(count_row(family)) for family in families))
    if "loop" in options.tables:
        header = ["predicted", "true", "gap", "additive: predicted", "measured", "refined"]
        rows = (loop_row(panel, coupled_run(panel)) for panel in panels)
        print_table(["panel", "seed", "error, dB", *header], rows)
    if "mapping" in options.tables:
        print(
            "Predicted and true rates: carried by 256-QAM, with the time a frame; static, Shannon"
        )
        header = ["modulator: additive", "coupled", "static: additive", "coupled"]
        cells = (list(mapping_row(first, coupled_run(first))) for first, *_ in families)
        print_table(["panel", *header], cells)


if __name__ == "__main__":
    main()
