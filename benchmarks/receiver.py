"""The receiver, on the simulated panel and radios: python -m benchmarks.receiver [PART ...]

A 16 x 16 panel sends to two users in two groups, at 65 dB-Hz for a random pattern.
"""

import argparse
import importlib
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from functools import cache
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import trtc_hw.air
from benchmarks.common import print_table
from trtc_hw import Problem, solve
from trtc_hw.air import AirFormat, Reception, packet_labels, split_file
from trtc_hw.air.format import data_places
from trtc_hw.app.transfer.recording import CaptureRecorder
from trtc_hw.arrays import ComplexArray
from trtc_hw.calibration.model import centred_transmission
from trtc_hw.drivers.capture.recordings import read_recording
from trtc_hw.mapping import Modulator, make_modulator
from trtc_hw.mapping.model.carried import NOISE_DRAWS, gaussian_bits
from trtc_hw.mapping.model.codes import useful_peak
from trtc_hw.sim.impairments import PRESETS, Impairments
from trtc_hw.sim.physics import World
from trtc_hw.sim.radio import CLOCK_ERROR, CRYSTAL_CLOCK_ERROR, Radio, random_pattern_power
from trtc_hw.sim.scene import Scene
from trtc_hw.sim.surfaces.framed import Playback

FEED_W, DENSITY_DB_HZ = 1e-3, 65
LOCKED = replace(PRESETS["b200_locked"], lowest_rate_hz=0)  # decimated to any rate
UNLOCKED = {"b200": 500e3, "pluto": 521e3, "hackrf": 2e6}  # the lowest rate from 500 kS/s on


@dataclass(frozen=True)
class Setting:
    board: str
    slots: int
    slot_s: float
    constellation: str
    rate_hz: float

    def __str__(self) -> str:
        return (
            f"{self.board}, {self.slots} slots of {self.slot_s * 1e6:g} µs, {self.constellation}, "
            f"{self.rate_hz / 1e6:g} MS/s"
        )


SETTINGS = (
    Setting("Pico", 3, 2.44e-6, "32apsk", 2e6),
    Setting("Pico", 16, 5e-6, "256apsk", 2e6),
    Setting("Mega", 16, 209e-6, "64qam", 48e3),
    Setting("Mega", 4, 120e-6, "qpsk", 2e6),
)


@cache
def panel(slots: int, period_s: float, constellation: str) -> tuple[World, float, Modulator]:
    """The panel, its noise density in W/Hz, and a modulator made from its true responses."""
    world = World(Scene(rows=16, columns=16, users=2))
    density = FEED_W * float(random_pattern_power(world).mean()) / 10 ** (DENSITY_DB_HZ / 10)
    cell, responses = world.scene.cell, world.true_responses()
    shape = centred_transmission(cell, cell.state_count)
    channels = responses @ shape.conj() / np.vdot(shape, shape).real
    problem = Problem(channels, [0, 1], FEED_W * useful_peak(cell, slots) ** 2, density / period_s)
    weights = solve(problem).weights
    modulator = make_modulator(problem, weights, cell, slots, constellation, responses=responses)
    return world, density, modulator


class Burst:
    """Packets that the panel plays in a loop, at a code rate with a margin of 3 dB."""

    def __init__(self, setting: Setting, seed: int, packets: int) -> None:
        self.setting, self._rng = setting, np.random.default_rng(seed)
        period_s = setting.slots * setting.slot_s
        self._world, self._density, modulator = panel(
            setting.slots, period_s, setting.constellation
        )
        symbols = 256 if setting.board == "Mega" else 512
        self.formats, self.files, labels = [], [], []
        for group, (points, sinr) in enumerate(
            zip(modulator.points, modulator.rates.sinr, strict=True)
        ):
            width = np.log2(points.size)
            bits = gaussian_bits(points, np.arange(points.size), sinr / 2, NOISE_DRAWS)
            air = AirFormat(
                group=group,
                points=points,
                packet_bytes=int(
                    min(bits - 0.04 * width, 0.9 * width) * data_places(symbols).size / 8
                ),
                packet_symbols=symbols,
                slot_s=setting.slot_s,
                slots=setting.slots,
            )
            self.formats.append(air)
            self.files.append(self._rng.bytes(packets * air.payload_bytes - 12))
            labels.append(
                np.hstack([packet_labels(p, air) for p in split_file(self.files[-1], air)])
            )
        used, sequence = np.unique(labels, axis=1, return_inverse=True)
        self._controller: Any = SimpleNamespace(
            table=modulator.encode(used).transpose(0, 2, 1),
            playing=Playback(tuple(sequence.ravel().tolist()), setting.slot_s, 1),
        )
        self.count = int((packets + 1) * symbols * 1.024 * period_s * setting.rate_hz)

    def radio(self, kind: Impairments) -> Radio:
        radio = Radio(
            self._world,
            self._controller,
            noise_w=0.0,
            feed_w=FEED_W,
            impairments=kind,
            sample_rate_hz=self.setting.rate_hz,
            noise_w_per_hz=self._density,
            clock_error=CLOCK_ERROR if self.setting.board == "Mega" else CRYSTAL_CLOCK_ERROR,
        )
        return radio

    def captures(self, radio: Radio, user: int, count: int) -> Iterator[ComplexArray]:
        for _ in range(count):
            yield radio.stream(user)(self.count)


@contextmanager
def receiver_of(commit: str) -> Iterator[ModuleType]:
    """The package trtc_hw.air as it was at `commit`, under another name."""

    def git(*words: str) -> str:
        command = ["git", "-C", str(Path(__file__).parents[1]), *words]
        return subprocess.run(command, check=True, capture_output=True, encoding="utf-8").stdout

    with tempfile.TemporaryDirectory() as folder:
        (package := Path(folder) / "earlier_air").mkdir()
        for name in git("ls-tree", "--name-only", commit, "trtc_hw/air/").split():
            text = git("show", f"{commit}:{name}").replace("trtc_hw.air", package.name)
            (package / Path(name).name).write_text(text, encoding="utf-8")
        sys.path.append(folder)
        yield importlib.import_module(package.name)


def listened(package: ModuleType, burst: Burst, captures: list[ComplexArray]) -> tuple[Any, float]:
    """User 0's reception, and the processor time that it took."""
    reception = package.Reception(package.AirFormat(**asdict(burst.formats[0])))
    start_s = time.process_time()
    for samples in captures:
        reception.listen(samples, burst.setting.rate_hz)
    return reception, time.process_time() - start_s


def speed(packages: dict[str, ModuleType], repeats: int) -> None:
    """Bursts of 16 packets, or of 1 from a Mega, with a radio that any version can receive."""
    rows = []
    for setting in SETTINGS:
        burst = Burst(setting, 0, 1 if setting.board == "Mega" else 16)
        captures = list(burst.captures(burst.radio(LOCKED), 0, 8))
        samples = sum(map(len, captures))
        symbols = samples / setting.rate_hz / burst.formats[0].symbol_s
        runs = [
            [listened(each, burst, captures) for each in packages.values()] for _ in range(repeats)
        ]
        best_s = np.min([[seconds for _, seconds in run] for run in runs], axis=0)
        for name, (reception, _), seconds in zip(packages, runs[0], best_s, strict=True):
            rows.append(
                [
                    *(setting, name, f"{symbols / seconds / 1e3:,.0f}"),
                    *(f"{samples / seconds / 1e6:.1f}", f"{best_s[-1] / seconds:.1f}"),
                    f"{reception.decoded} of {reception.decoded + reception.failed}",
                    f"{10 * np.log10(reception.sinr):.1f}",
                ]
            )
    figures = "thousand symbols a second", "million samples a second", "times the last version's"
    print_table(["setting", "version", *figures, "packets decoded", "SINR, dB"], rows)


def threads(repeats: int) -> None:
    """By the clock, so it needs two idle cores."""
    rows = []
    for setting in SETTINGS:
        burst = Burst(setting, 0, 1 if setting.board == "Mega" else 16)
        captures = list(burst.captures(burst.radio(LOCKED), 0, 8))
        times_s = []
        for workers in (1, 2) * repeats:
            with ThreadPoolExecutor(workers) as pool:
                start_s = time.perf_counter()
                list(pool.map(listened, [trtc_hw.air] * 2, [burst] * 2, [captures] * 2))
                times_s.append(time.perf_counter() - start_s)
        rows.append([setting, f"{min(times_s[::2]) / min(times_s[1::2]):.2f}"])
    print_table(["setting", "speed of two threads over one"], rows)


def memory(rates_hz: tuple[float, ...]) -> None:
    rows = []
    for rate_hz in rates_hz:
        burst = Burst(Setting("Mega", 16, 120e-6, "qpsk", rate_hz), 0, 1)
        captures = list(burst.captures(burst.radio(Impairments()), 0, 1))
        listened(trtc_hw.air, burst, captures)  # which loads the libraries
        tracemalloc.start()
        reception, _ = listened(trtc_hw.air, burst, captures)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        rows.append(
            [f"{rate_hz * 120e-6:,.0f}", f"{peak / 1e6:.1f}", reception.content is not None]
        )
    print_table(["samples a slot", "peak MB, besides the samples", "file whole"], rows)


def radios(trials: int) -> None:
    """Each trial is one capture of each user, with a new tuning error, start and noise."""
    rows = []
    for name, rate_hz in UNLOCKED.items():
        shortest_s = max(2.44e-6, 2.05 / rate_hz)
        for setting in (
            Setting("Pico", 3, round(shortest_s, 8), "32apsk", rate_hz),
            Setting("Pico", 16, round(10 / rate_hz, 8), "256apsk", rate_hz),
            Setting("Mega", 4, 120e-6, "qpsk", rate_hz),
            Setting("Mega", 16, 120e-6, "qpsk", rate_hz),
            Setting("Mega", 16, 120e-6, "256apsk", rate_hz),
        ):
            burst, rng = (
                Burst(setting, 0, 1 if setting.board == "Mega" else 4),
                np.random.default_rng(0),
            )
            radio, outcomes = burst.radio(PRESETS[name]), Counter[str]()
            for _ in range(trials):
                errors = rng.uniform(0.5, 1, 2) * rng.choice([-1, 1], 2)
                radio.offsets_hz = errors * PRESETS[name].error_ppm * 5.5e3
                for user, air in enumerate(burst.formats):
                    reception = Reception(air, others=burst.formats)
                    reception.listen(next(burst.captures(radio, user, 1)), rate_hz)
                    whole, diagnosis = reception.content == burst.files[user], reception.diagnosis
                    outcomes["whole" if whole else diagnosis.cause if diagnosis else "wrong"] += 1
            rows.append(
                [name, setting, ", ".join(f"{n} {what}" for what, n in outcomes.most_common())]
            )
    print_table(["radio", "setting", "files"], rows)


def recordings() -> None:
    rows = []
    for setting in SETTINGS:
        burst = Burst(setting, 0, 1 if setting.board == "Mega" else 16)
        kind = PRESETS["hackrf"] if setting.rate_hz >= 2e6 else Impairments()
        air, (samples,) = burst.formats[0], burst.captures(burst.radio(kind), 0, 1)
        live, again = Reception(air), Reception(air)
        live.listen(samples, setting.rate_hz)
        with tempfile.TemporaryDirectory() as folder:
            recorder = CaptureRecorder(Path(folder) / "r", air, setting.rate_hz, 5.5e9, {})
            recorder.append(samples, live)
            size = (Path(folder) / "r.sigmf-data").stat().st_size
            recording = read_recording(Path(folder) / "r")
            again.listen(recording.segments[0], recording.sample_rate_hz)
        assert live.sinr is not None
        assert again.sinr is not None
        ratios = (f"{each / len(burst.files[0]):,.0f}" for each in (samples.nbytes, size))
        lost_db = f"{10 * np.log10(live.sinr / again.sinr):.2f}"
        rows.append([setting, *ratios, lost_db, again.content == burst.files[0]])
    sizes = "full samples over the file's size", "the recording over it"
    print_table(["setting", *sizes, "SINR lost, dB", "file whole"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts",
        nargs="*",
        default=["speed", "memory", "radios", "recordings"],
        help="these, or threads",
    )
    parser.add_argument("--against", metavar="COMMIT", help="time the receiver of this commit too")
    parser.add_argument("--quick", action="store_true", help="a short run, to try it")
    options = parser.parse_args()

    def compared_speed() -> None:
        repeats = 2 if options.quick else 4
        if options.against is None:
            return speed({"this": trtc_hw.air}, repeats)
        with receiver_of(options.against) as earlier:
            return speed({"this": trtc_hw.air, options.against: earlier}, repeats)

    parts = {
        "speed": compared_speed,
        "threads": lambda: threads(2 if options.quick else 8),
        "memory": lambda: memory((50e3, 2e6) if options.quick else (50e3, 2e6, 10e6, 20e6)),
        "radios": lambda: radios(2 if options.quick else 20),
        "recordings": recordings,
    }
    with threadpool_limits(1):
        for name in options.parts:
            parts[name]()


if __name__ == "__main__":
    main()
