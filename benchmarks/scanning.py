"""The accuracy of a scan's figures on full-wave panels, and its memory (docs/scanning.md).

`python -m benchmarks.scanning [--quick]`. It needs nec2c. Tracing the memory takes five minutes.
"""

import argparse
import tempfile
import tracemalloc
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import print_table
from benchmarks.solve_panel import MHZ, WAVE_M, impedances, scattering, solve_panel
from trtc_hw import app
from trtc_hw.app.callbacks import CallbackSurface, Receiver
from trtc_hw.arrays import ComplexArray, FloatArray, IntArray
from trtc_hw.geometry import direction, element_positions_m
from trtc_hw.sim.channels import complex_normal

SIDE, RANGE_M, STEP_DEG = 8, 3.0, 2.5
FINER = 10  # steps of the finer cut in each of the scan's
FINE_DEG = np.linspace(-60, 60, 48 * FINER + 1)
BEAMS_DEG = np.arange(-40, 41, 10)


class Chamber:
    """A panel and a turntable that only remember what they were told."""

    def __init__(self, folder: str, side: int, feed_m: list[float]) -> None:
        self.folder, self.states, self.azimuth_deg = Path(folder), np.zeros(side**2, int), 0.0
        (self.folder / "bench.toml").write_text(
            f"simulated = true\n[surface]\nrows = {side}\ncolumns = {side}\nsettle_s = 0\n"
            f"feed_position_m = {feed_m}\n[vna]\nfrequency_hz = {MHZ * 1e6}\n"
        )

    def scan(self, receiver: Receiver, **options: Any) -> app.Scan:
        def hold(states: IntArray) -> None:
            self.states = states

        def turn(azimuth_deg: float, _: float) -> None:
            self.azimuth_deg = azimuth_deg

        surface = CallbackSurface("hold", hold, 0 * self.states)
        hooks = app.Hooks(surface=surface, turn=turn, receiver=receiver)
        return app.scan(self.folder / "bench.toml", self.folder / "scan", hooks=hooks, **options)


def fine_paths() -> ComplexArray:
    """From the cells' ports to each of `FINE_DEG`. Users that close would touch, so take turns."""
    cells_m = element_positions_m(SIDE, SIDE, WAVE_M / 2) + np.array([0, 0, WAVE_M / 4])
    count, paths = len(cells_m), np.zeros((len(FINE_DEG), 2 * SIDE**2), complex)
    for offset in range(FINER):
        users_m = RANGE_M * direction(FINE_DEG[offset::FINER], 0)
        s = scattering(impedances(np.vstack([cells_m, users_m]), ground=True), count)
        paths[offset::FINER, 1::2] = s[count:, :count]
    return paths


def true_cut(panel: dict[str, Any], paths: ComplexArray, states: IntArray) -> ComplexArray:
    count = len(states)
    loads = np.zeros((count, 2, count, 2), complex)
    loads[np.arange(count), :, np.arange(count)] = panel["cells"][np.arange(count), states]
    square = loads.reshape(2 * count, -1)
    system = np.eye(2 * count) - square @ panel["coupling"]
    return np.asarray(paths @ np.linalg.solve(system, square @ panel["feed"]))


def plain_figures(level_db: FloatArray) -> tuple[float, float, float]:
    """The finer cut's peak, width and sidelobe, worked out with no help from trtc_hw.antenna."""
    top = int(level_db.argmax())
    width_deg, sidelobe_db = 0.0, -np.inf
    for side in (level_db[top::-1] - level_db[top], level_db[top:] - level_db[top]):
        under = int(np.argmax(side < -3))
        steps = under - (side[under] + 3) / (side[under] - side[under - 1])
        width_deg += steps * STEP_DEG / FINER
        if (rising := np.flatnonzero(np.diff(side[under:]) > 0)).size:
            sidelobe_db = max(sidelobe_db, side[under + rising[0] :].max())
    return float(FINE_DEG[top]), width_deg, sidelobe_db


def errors(panel: dict[str, Any], paths: ComplexArray, snr_db: float, seed: int) -> FloatArray:
    """Beams x 3. The noise is `snr_db` under each beam's peak."""
    rng, cuts = np.random.default_rng(seed), dict[bytes, ComplexArray]()

    def cut_of(states: IntArray) -> ComplexArray:
        if (key := states.astype(np.uint8).tobytes()) not in cuts:
            cuts[key] = true_cut(panel, paths, states)
        return cuts[key]

    def receiver(*_: object) -> complex:
        cut = cut_of(chamber.states)
        noise = np.abs(cut).max() * 10 ** (-snr_db / 20) * complex_normal(rng, 1)[0]
        return complex(cut[np.abs(FINE_DEG - chamber.azimuth_deg).argmin()] + noise)

    with tempfile.TemporaryDirectory() as folder:
        chamber = Chamber(folder, SIDE, panel["feed_m"].tolist())
        done = chamber.scan(receiver, beams_deg=BEAMS_DEG, angles_deg="-60:60:2.5", report=False)
    keys = "peak_deg", "beamwidth_deg", "sidelobe_db"
    found = np.array(
        [[cut[key] for key in keys] for cut in app.summarise_scan(done)["cuts"]], float
    )
    finer = [plain_figures(20 * np.log10(np.abs(cut_of(states)))) for states in done.states]
    return np.asarray(np.abs(found - finer))


def accuracy(seeds: range) -> None:
    paths, rows = fine_paths(), []
    panels = {seed: solve_panel("transmitarray", SIDE, seed) for seed in seeds}
    for snr_db in (np.inf, 50, 40):
        found = np.vstack([errors(panel, paths, snr_db, seed) for seed, panel in panels.items()])
        cells = [f"{np.nanmean(each):.2f} ({np.nanmax(each):.2f})" for each in found.T]
        rows.append([snr_db, len(found), int(np.isnan(found).sum()), *cells])
    print("Mean (and worst) difference from the finer cut:")
    print_table(["SNR, dB", "cuts", "null", "peak, deg", "width, deg", "sidelobe, dB"], rows)


def memory(angle_counts: tuple[int, ...]) -> None:
    """100 patterns of 256 cells, with all the files but the report, and then the report alone."""
    from trtc_hw.app.scans.report import scan_report

    rng, rows = np.random.default_rng(0), []
    patterns = rng.integers(2, size=(100, 256))
    for count in angle_counts:
        with tempfile.TemporaryDirectory() as folder:
            chamber = Chamber(folder, 16, [0, 0, -0.3])
            angles_deg = np.linspace(-80, 80, count)
            tracemalloc.start()
            done = chamber.scan(
                lambda *_: complex(rng.random(), 1),
                patterns=patterns,
                angles_deg=angles_deg,
                report=False,
            )
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.reset_peak()
            scan_report(done).html()
            report_peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        readings = done.readings.size
        sizes = f"{peak / 1e6:.1f}", f"{peak / readings:.0f}", f"{report_peak / 1e6:.0f}"
        rows.append([count, readings, *sizes])
    header = ["angles", "readings", "peak MB", "bytes a reading", "report's peak MB"]
    print_table(header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one panel, and fewer angles")
    parser.add_argument("--only", choices=("accuracy", "memory"))
    arguments = parser.parse_args()
    if arguments.only != "memory":
        accuracy(range(2, 3 if arguments.quick else 12))
    if arguments.only != "accuracy":
        memory((50,) if arguments.quick else (500, 2000))
