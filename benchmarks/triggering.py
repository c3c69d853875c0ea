"""Triggered against untriggered runs, on a simulated 16 x 16 panel with two users and a Pico.

Time is counted, not waited for. docs/triggering.md states the model and its sources.
"""

import argparse
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.common import print_table
from benchmarks.loop import true_rate
from benchmarks.trigger_faults import MIXES, WRONG_SIGMAS
from trtc_hw import app
from trtc_hw.app import hardware
from trtc_hw.app.results.journal import read_journal
from trtc_hw.app.simulation import simulated_bench_text
from trtc_hw.arrays import ComplexArray, IntArray
from trtc_hw.calibration.acquire.instruments import BatchReader, patterns_of, values_of
from trtc_hw.drivers.trace import read_trace
from trtc_hw.errors import DeviceError
from trtc_hw.sim.bench import ServedBench, serve_bench
from trtc_hw.sim.emulator import Reply
from trtc_hw.sim.physics import World
from trtc_hw.sim.scene import Scene
from trtc_hw.sim.surfaces import FramedController

GROUPS = 0, 1
SWEEP_S = 0.022  # a ZNB8 through QCoDeS
EXCHANGE_S = 0.001  # assumed for each serial exchange, and each VNA message in triggered mode


@dataclass(frozen=True)
class Setup:
    trigger: str = "external"
    settle_s: float = 1e-4
    if_bandwidth_hz: float = 10e3
    vna: str = "pna"
    bad_triggers: float = 0.0


@dataclass(frozen=True)
class Outcome:
    messages: int  # to the VNA, in the whole run
    reading: Counter[str]  # what was counted while reading
    error_db: float
    rate: float
    worst_sigmas: float

    def reading_s(self, setup: Setup, baud: int) -> float:
        counts = self.reading
        shared_s = 10 * counts["bytes"] / baud + EXCHANGE_S * counts["exchanges"]
        if setup.trigger == "software":
            return shared_s + counts["readings"] * (
                SWEEP_S + setup.settle_s + 1 / setup.if_bandwidth_hz
            )
        vna_s = SWEEP_S * counts["sweeps"] + EXCHANGE_S * counts["messages"]
        return shared_s + vna_s + 1e-6 * counts["stepping_us"]


def count_traffic(served: ServedBench) -> Callable[[], Counter[str]]:
    """Return a function that gives the emulators' totals so far."""
    totals, controller, vna = Counter[str](), served.surface, served.vna
    assert isinstance(controller, FramedController)
    serial, scpi = controller.receive, vna.receive

    def counted_serial(data: bytes) -> list[Reply]:
        replies = serial(data)
        totals.update(bytes=len(data) + sum(len(r.data) for r in replies), exchanges=len(replies))
        return replies

    def counted_scpi(data: bytes) -> list[Reply]:
        totals.update(messages=data.count(b"\n"), sweeps=data.count(b"SWE:MODE SING"))
        return scpi(data)

    vars(controller)["receive"], vars(vna)["receive"] = counted_serial, counted_scpi
    return lambda: totals + Counter(stepping_us=round(1e6 * controller.stepping_s))


def metered(
    batch_reader: Callable[..., BatchReader],
    totals: Callable[[], Counter[str]],
    reading: Counter[str],
) -> Callable[..., BatchReader]:
    """A `batch_reader` that adds its set-up, and all traffic of its readers, to `reading`."""

    def make(*arguments: Any) -> BatchReader:
        before = totals()
        reader = batch_reader(*arguments)
        reading.update(totals() - before)

        def read(patterns: IntArray) -> Iterator[tuple[float, ComplexArray]]:
            before = totals()
            yield from reader(patterns)
            reading.update(totals() - before, readings=len(patterns))

        return read

    return make


def run(setup: Setup, seed: int) -> Outcome:
    scene, reading = Scene(rows=16, columns=16, users=len(GROUPS), seed=seed), Counter[str]()
    world = World(scene)
    with (
        serve_bench(world, vna=setup.vna, board="pico") as served,
        tempfile.TemporaryDirectory() as folder,
    ):
        served.vna.trigger_input.spoil(setup.bad_triggers, seed, MIXES[seed % len(MIXES)])
        text = simulated_bench_text(world, served, GROUPS, "trtc", setup.vna)
        text = text.replace("[surface]\n", f"[surface]\nsettle_s = {setup.settle_s}\n")
        keys = f'trigger = "{setup.trigger}"\nif_bandwidth_hz = {setup.if_bandwidth_hz}'
        bench, out = Path(folder, "bench.toml"), Path(folder, "run")
        bench.write_text(text.replace("if_bandwidth_hz = 1000.0", keys))
        make = metered(hardware.batch_reader, count_traffic(served), reading)
        with patch.object(hardware, "batch_reader", make):
            result = app.run(bench, out, trace=True, report=False)
        sent = [e.data for e in read_trace(out / "trace.jsonl") if e[:2] == ("vna", "sent")]
        journal = read_journal(out / "readings.jsonl")
    misses = np.abs(values_of(journal) - world.true_readings(patterns_of(journal)))
    assert result.calibration is not None
    truth = world.true_responses()
    error = np.sum(np.abs(result.calibration.responses - truth) ** 2) / np.sum(np.abs(truth) ** 2)
    return Outcome(
        b"".join(sent).count(b"\n"),
        reading,
        10 * np.log10(error),
        true_rate(scene, result),
        misses.max() / world.noise_std(-10, setup.if_bandwidth_hz),
    )


def speed() -> None:
    rows = []
    for triggered in (Setup(), Setup(settle_s=1e-3, if_bandwidth_hz=1e3)):
        setups = replace(triggered, trigger="software"), triggered
        outcomes = [run(setup, seed=0) for setup in setups]
        for baud in (3_000_000, 921_600, 115_200):
            slow_s, fast_s = (o.reading_s(s, baud) for o, s in zip(outcomes, setups, strict=True))
            settings = f"{triggered.settle_s * 1e3:g}", f"{triggered.if_bandwidth_hz / 1e3:g}", baud
            rows.append((*settings, f"{slow_s:.1f}", f"{fast_s:.2f}", f"{slow_s / fast_s:.1f}"))
    header = "settle_s, ms", "IF bandwidth, kHz", "baud", "untriggered, s", "triggered, s"
    print_table((*header, "ratio (target: 15)"), rows)


def quality(seeds: int) -> None:
    rows = []
    for trigger, vna in (("software", "pna"), *(("external", v) for v in ("pna", "ena", "znb"))):
        outcomes = [run(Setup(trigger, vna=vna), seed) for seed in range(seeds)]
        error_db, rate = np.mean([(each.error_db, each.rate) for each in outcomes], axis=0)
        messages = max(each.messages for each in outcomes)
        rows.append((trigger, vna, messages, f"{error_db:.2f}", f"{rate:.2f}"))
    header = "trigger", "VNA", "most messages (target: 400)", "calibration error, dB"
    print_table((*header, "delivered rate, bit/s/Hz"), rows)


def bad_triggers(seeds: int) -> None:
    verdicts, worst = Counter[str](), 0.0
    for seed in range(seeds):
        try:
            outcome = run(Setup(bad_triggers=0.01), seed)
        except DeviceError:
            verdicts["fault"] += 1
        else:
            verdicts["wrong" if outcome.worst_sigmas > WRONG_SIGMAS else "right"] += 1
            worst = max(worst, outcome.worst_sigmas)
    counts = (verdicts[name] for name in ("right", "fault", "wrong"))
    header = "right", "clear fault", "wrong (target: 0)", "worst reading, standard deviations"
    print_table(header, [(*counts, f"{worst:.1f}")])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100, help="runs with bad triggers")
    seeds = parser.parse_args().seeds
    speed()
    quality(max(seeds // 10, 1))
    bad_triggers(seeds)
