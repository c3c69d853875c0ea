"""Calibrating with a generator and a simulated radio, judged by the truth (docs/radios.md)."""

import argparse
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import print_table
from trtc_hw import app
from trtc_hw.arrays import ComplexArray
from trtc_hw.errors import DeviceError
from trtc_hw.sim.bench import ServedBench, serve_bench
from trtc_hw.sim.impairments import PRESETS
from trtc_hw.sim.physics import World
from trtc_hw.sim.radio import Radio, random_pattern_power
from trtc_hw.sim.scene import Scene

POWER_DBM = -10.0  # the bench file's default
SWEEP_S = 0.022  # as in benchmarks/triggering.py
WRONG_DB = -30.0  # A calibration at 80 dB-Hz that ends with a larger error is wrong.
TROUBLE: dict[str, dict[str, Any]] = {
    "1,000 samples dropped, 20 times a second": {"gaps_per_s": 20},
    "2 samples dropped, 100 times a second": {"gaps_per_s": 100, "gap_samples": 2},
    "100 samples dropped, 1,000 times a second": {"gaps_per_s": 1000, "gap_samples": 100},
    "gain steps of 3 dB, 20 a second": {"gain_steps_per_s": 20},
    "gain steps of 10 dB, 300 a second": {"gain_steps_per_s": 300, "gain_step_db": 10},
    "bursts of 1 ms at +10 dB, 20 a second": {"bursts_per_s": 20},
    "bursts of 1 ms at +10 dB, 300 a second": {"bursts_per_s": 300},
}


@dataclass(frozen=True)
class Setup:
    radio: str = "pluto"
    board: str = "pico"
    chains: int = 8
    side: int = 16
    db_hz: float = 80.0  # of a random pattern
    baud: int | None = None  # With one, the wire and the captures take their real time.


@dataclass
class Tap:
    """The radio behind the bench file's callback."""

    radio: Radio
    waits: bool
    heard_s: float = 0.0


TAPS: list[Tap] = []


def capture(user_name: str, seconds: float) -> ComplexArray:
    tap, end_s = TAPS[-1], time.perf_counter() + seconds
    tap.heard_s += seconds
    samples = tap.radio.stream(0)(int(seconds * tap.radio.sample_rate_hz))
    time.sleep(max(end_s - time.perf_counter(), 0) * tap.waits)
    return samples


@contextmanager
def bench_file(served: ServedBench, setup: Setup, receiver: str) -> Iterator[Path]:
    """Addresses only: every other setting is the default."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "bench.toml"
        path.write_text(
            f'[surface]\nport = "{served.surface_port}"\nbaud = {setup.baud or 115200}\n'
            f"rows = {setup.side}\ncolumns = {setup.side}\n[vna]\nfrequency_hz = 5.5e9\n{receiver}"
        )
        yield path


def timed(path: Path, world: World) -> tuple[float, float]:
    """The error in dB of the cells' responses, but for one factor, and the seconds taken."""
    start_s = time.perf_counter()
    calibration = app.calibrate(path, path.parent / "out").calibration
    elapsed_s = time.perf_counter() - start_s
    assert calibration is not None
    found, true = calibration.responses, world.true_responses()
    left = true - found * np.vdot(found, true) / np.vdot(found, found)
    return float(20 * np.log10(np.linalg.norm(left) / np.linalg.norm(true))), elapsed_s


def world_of(setup: Setup, seed: int) -> World:
    return World(Scene(rows=setup.side, columns=setup.side, users=1, seed=seed))


def by_radio(setup: Setup, seed: int, **trouble: Any) -> tuple[float, float, float]:
    """The error in dB, the seconds taken, and the seconds of samples."""
    world = world_of(setup, seed)
    with serve_bench(
        world,
        vna="radio",
        board=setup.board,
        chains=setup.chains,
        baud=setup.baud,
        radio=replace(PRESETS[setup.radio], **trouble),
        noise_dbm_per_hz=10 * np.log10(random_pattern_power(world)[0]) + POWER_DBM - setup.db_hz,
    ) as served:
        assert served.radio is not None
        TAPS[:] = [Tap(served.radio, waits=setup.baud is not None)]
        receiver = (
            f'capture = true\n[generator]\nresource = "{served.generator_resource}"\n[capture]\n'
            f'callback = "{__name__}:capture"\nsample_rate_hz = {served.radio.sample_rate_hz}\n'
        )
        with bench_file(served, setup, receiver) as path:
            return *timed(path, world), TAPS[0].heard_s


def by_vna(setup: Setup, seed: int) -> float:
    world = world_of(setup, seed)
    with (
        serve_bench(
            world, board=setup.board, chains=setup.chains, baud=setup.baud, reading_s=SWEEP_S
        ) as served,
        bench_file(served, setup, f'resource = "{served.vna_resource}"\n') as path,
    ):
        return timed(path, world)[1]


def accuracy(seeds: int) -> None:
    rows = []
    for setup in (
        Setup(),
        Setup(chains=1),
        Setup(radio="hackrf"),
        Setup(radio="b200_locked"),
        Setup(db_hz=60),
        Setup(board="mega", chains=1),
    ):
        errors_db, _, heard_s = np.transpose([by_radio(setup, seed) for seed in range(seeds)])
        board = f"{setup.board}, {setup.chains} chain(s)"
        figures = f"{np.median(errors_db):.1f}", f"{errors_db.max():.1f}", f"{heard_s.max():.3f}"
        rows.append((setup.radio, board, f"{setup.db_hz:g}", *figures))
    print_table(("radio", "board", "dB-Hz", "median error", "worst", "most samples, s"), rows)


def speed(seeds: int) -> None:
    setup = Setup(baud=3_000_000)
    times_s = [(by_radio(setup, seed)[1], by_vna(setup, seed)) for seed in range(min(seeds, 3))]
    radio_s, vna_s = np.median(times_s, axis=0)
    figures = f"{radio_s:.2f}", f"{vna_s:.2f}", f"{vna_s / radio_s:.1f}"
    print_table(("radio, s", "untriggered VNA, s", "ratio"), [figures])


def troubles(seeds: int) -> None:
    rows = []
    for name, trouble in TROUBLE.items():
        row = [name]
        for setup in Setup(), Setup(board="mega", chains=1, side=8):
            errors_db = []
            for seed in range(seeds):
                try:
                    errors_db.append(by_radio(setup, seed, **trouble)[0])
                except DeviceError:
                    continue
            wrong = sum(error_db > WRONG_DB for error_db in errors_db)
            row.append(f"{len(errors_db) - wrong}, {seeds - len(errors_db)}, {wrong}")
            row.append(f"{max(errors_db):.1f}" if errors_db else "")
        rows.append(row)
    print_table(("trouble", "Pico: right, faults, wrong", "worst", "Mega", "worst"), rows)


def main() -> None:
    parts = {part.__name__: part for part in (accuracy, speed, troubles)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--seeds", type=int, default=20)
    options = parser.parse_args()
    print("SIMULATED\n")
    for name, part in parts.items():
        if options.only in (None, name):
            part(options.seeds)


if __name__ == "__main__":
    main()
