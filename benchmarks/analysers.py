"""A static beam from a generator and a spectrum analyser, judged by the simulator's truth."""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import print_table
from trtc_hw import app
from trtc_hw.app.results.journal import read_journal
from trtc_hw.app.results.run_folder import JOURNAL_FILE, TRACE_FILE
from trtc_hw.app.simulation import simulated_bench_text
from trtc_hw.drivers.trace import read_trace
from trtc_hw.sim.bench import serve_bench
from trtc_hw.sim.physics import World
from trtc_hw.sim.radio import random_pattern_power
from trtc_hw.sim.scene import Scene

SIDE, SNR_DB = 8, 30.0
POWER_DBM, BANDWIDTH_DB_HZ = -10.0, 30.0  # as the bench file has them
# The analyser, the generator, and how far the carrier moves from one reading to the next.
BENCHES = (
    ("fsv", "smb", 0.0),
    ("x_series", "mxg", 0.0),
    ("ssa", "ssg", 0.0),
    ("dsa", "dsg", 0.0),
    ("rsa", "dsg", 0.0),
    ("tinysa", "sgs", 0.0),
    ("fsv", "smb", 50.0),
)


def world_of(seed: int) -> World:
    """With noise that is `SNR_DB` below the mean reading of a random pattern."""
    gain = random_pattern_power(World(Scene(rows=SIDE, columns=SIDE, users=1, seed=seed)))[0]
    noise = POWER_DBM + 10 * np.log10(gain) - SNR_DB - BANDWIDTH_DB_HZ
    return World(Scene(rows=SIDE, columns=SIDE, users=1, seed=seed, vna_noise_dbm_per_hz=noise))


def best_amplitude(world: World) -> float:
    """Exact: the best pattern turns each cell towards some direction, and there are 2N of those."""
    steps = np.diff(world.true_responses()[0], axis=1)[:, 0]
    edges = np.sort((np.angle(steps)[:, None] + [np.pi / 2, -np.pi / 2]).ravel() % (2 * np.pi))
    directions = (edges + np.append(edges[1:], edges[0] + 2 * np.pi)) / 2
    patterns = (np.real(steps * np.exp(-1j * directions)[:, None]) > 0).astype(int)
    return float(np.abs(world.true_readings(patterns)).max())


def trial(model: str, source: str, wander_hz: float, seed: int) -> tuple[float, int, int]:
    """The beam's loss in dB, the readings, and all the messages to the analyser."""
    world = world_of(seed)
    with (
        serve_bench(world, vna=model, generator=source) as served,
        tempfile.TemporaryDirectory() as folder,
    ):
        bench, out = Path(folder, "bench.toml"), Path(folder, "out")
        text = simulated_bench_text(world, served, [0], "trtc", model)
        bench.write_text(text.replace("# settle_s = 0.001", "settle_s = 0"))

        def wander(stage: str, done: int, total: int) -> None:
            assert served.generator is not None
            served.generator.error_ppm += 1e6 * wander_hz / world.scene.frequency_hz

        result = app.calibrate(bench, out, trace=True, hooks=app.Hooks(progress=wander))
        readings = len(read_journal(out / JOURNAL_FILE))
        messages = sum(event[:2] == ("vna", "sent") for event in read_trace(out / TRACE_FILE))
    states = app.map_codes(result, mode="static").states
    assert states is not None
    reached = abs(world.true_readings(states[0, :, 0])[0])
    return 20 * np.log10(best_amplitude(world) / reached), readings, messages


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    seeds, rows = range(parser.parse_args().seeds), []
    for model, source, wander_hz in BENCHES:
        loss_db, readings, messages = np.array(
            [trial(model, source, wander_hz, s) for s in seeds]
        ).T
        name = f"`{model}`" + f", {wander_hz:g} Hz of drift a reading" * bool(wander_hz)
        figures = f"{loss_db.mean():z.3f}", f"{loss_db.max():z.3f}", f"{readings.mean():.0f}"
        rows.append((name, *figures, f"{messages.sum() / readings.sum():.1f}"))
    header = "analyser", "mean loss, dB", "worst loss, dB", "readings", "messages a reading"
    print_table(header, rows)


if __name__ == "__main__":
    main()
