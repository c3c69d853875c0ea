"""Sending files over the air, on simulated benches: python -m benchmarks.air [PART ...]

The serial wire takes its real time. So do the captures in `speed`; elsewhere each counts for its
length without being waited for. Figures by the clock need an idle machine.
"""

import argparse
import math
import shutil
import tempfile
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.common import print_table
from trtc_hw import InputError
from trtc_hw.app import Result, Transfer, calibrate, plan_send, send
from trtc_hw.app.demonstration import GROUPS, demo_bench, pictures
from trtc_hw.app.results.table_plan import DEFAULT_SLOTS
from trtc_hw.app.simulation import simulated_bench_text
from trtc_hw.app.steps.solve import period_s_of, solve_weights
from trtc_hw.arrays import ComplexArray
from trtc_hw.mapping.search.choosing import BY_WIDTH
from trtc_hw.sim.bench import serve_bench
from trtc_hw.sim.impairments import PRESETS
from trtc_hw.sim.physics import World
from trtc_hw.sim.radio import Radio, random_pattern_power
from trtc_hw.sim.scene import Scene

PICO: dict[str, Any] = {"board": "pico", "chains": 8, "baud": 3_000_000}
SLOW_PICO: dict[str, Any] = {"board": "pico", "baud": 921_600}
MEGA: dict[str, Any] = {"board": "mega", "baud": 115_200}
# The board, the panel's side, each user's group, samples a second, dB-Hz and the files' bytes.
GRID: list[tuple[dict[str, Any], int, tuple[int, ...], float, float, tuple[int, ...]]] = [
    (PICO, 16, (0, 1), 2e6, 65, (60_000, 60_000)),
    (PICO, 8, (0, 1), 2e6, 55, (20_000, 2_000)),
    (PICO, 8, (0, 1), 2e6, 65, (500, 500)),
    (SLOW_PICO, 8, (0, 0, 1, 1), 250e3, 55, (5_000, 5_000)),
    (SLOW_PICO, 4, (0,), 48e3, 45, (3_000,)),
    (MEGA, 4, (0, 0, 1, 1), 48e3, 50, (1_000, 1_000)),
    (MEGA, 8, (0, 1, 2, 3), 250e3, 55, (600,) * 4),
    (MEGA, 16, (0, 1), 250e3, 50, (1_000, 1_000)),
]
_SEARCH_S = 20.0  # for each bench of the grid; a transfer that has begun is finished
_HOPELESS = 1.5  # A setting that is planned to take this many times the best is not tried.
_SHORT_S = 0.5  # A transfer this short is timed three times, since one delay would show.
_radios: list[tuple[Radio, bool]] = []


def capture(user_name: str, seconds: float) -> ComplexArray:
    (radio, waits), due_s = _radios[-1], time.perf_counter() + seconds
    samples = radio.stream(int(user_name.split()[1]))(round(seconds * radio.sample_rate_hz))
    time.sleep(max(due_s - time.perf_counter(), 0) * waits)
    return samples


@dataclass
class Lab:
    path: Path
    result: Result

    def send(self, files: Sequence[bytes], slot_s: float | None = None, **options: Any) -> Transfer:
        """A file that is written must be right."""
        out, bench = self.path.parent / "sent", self.path.with_name("edited.toml")
        shutil.rmtree(out, ignore_errors=True)
        codes = "\n[codes]" + (f"\nslot_s = {slot_s}" if slot_s else "")
        bench.write_text(self.path.read_text().replace("\n[codes]", codes))
        transfer = send(bench, self.result, files, out, step=False, report=False, **options)
        for user in transfer.users:
            assert user.file is None or user.file.read_bytes() == files[user.reception.air.group]
        return transfer


@contextmanager
def calibrated_lab(
    scene: Scene,
    groups: Sequence[int],
    rate_hz: float,
    db_hz: float,
    *,
    radio: str = "b200_locked",
    waits: bool = False,
    **board: Any,
) -> Iterator[Lab]:
    """`db_hz` is a random pattern's power over the noise density, as a mean over the users."""
    world = World(scene)
    density_dbm = float(10 * np.log10(random_pattern_power(world).mean())) - db_hz
    with (
        serve_bench(
            world, radio=radio, sample_rate_hz=rate_hz, noise_dbm_per_hz=density_dbm, **board
        ) as served,
        tempfile.TemporaryDirectory() as folder,
    ):
        assert served.radio is not None
        _radios[:] = [(served.radio, waits)]
        text = simulated_bench_text(world, served, groups, "trtc", "pna").split("[capture]")[0]
        path = Path(folder) / "bench.toml"
        path.write_text(
            text.replace("\n[vna]", '\n[vna]\ntrigger = "external"')
            + f'[capture]\ncallback = "{__name__}:capture"\nconcurrent = true\n'
            f"sample_rate_hz = {rate_hz}\n"
        )
        result = calibrate(path, path.with_name("calibration"))
        noise_dbm = density_dbm - 10 * np.log10(period_s_of(result))
        yield Lab(path, solve_weights(result, noise_dbm=float(noise_dbm)))


def random_files(sizes: Sequence[int]) -> list[bytes]:
    rng = np.random.default_rng(0)
    return [rng.bytes(size) for size in sizes]


def chosen(transfer: Transfer) -> str:
    air = transfer.formats[0]
    return f"{' x '.join(transfer.constellations)}, {air.slots} x {air.slot_s * 1e6:.3g} us"


def speed(seeds: range, size: int) -> None:
    """A fast board and radio, with nothing chosen by hand, and with recording."""

    def row(seed: int) -> list[object]:
        scene, files = Scene(rows=16, columns=16, users=2, seed=seed), random_files((size, size))
        with calibrated_lab(scene, (0, 1), 2e6, 65, waits=True, **PICO) as lab:
            dry, transfer = plan_send(lab.path, lab.result, files), lab.send(files)
            disk = sum(file.stat().st_size for file in lab.path.parent.glob("sent/captures/*"))
        assert transfer.complete
        air = transfer.goodput_bit_s, dry["goodput_bit_s"]
        clock = transfer.wall_goodput_bit_s, dry["wall_goodput_bit_s"]
        rates = (f"{(rate or 0) / 1e3:,.0f}" for rate in (*air, *clock))
        return [seed, chosen(transfer), *rates, f"{disk / 1e6:.1f}"]

    header = ["In air time, kbit/s", "Dry run", "By the clock, kbit/s", "Dry run"]
    print_table(["Seed", "Choice", *header, "Recordings, MB"], map(row, seeds))


def wall_time_s(transfer: Transfer) -> float:
    return (transfer.complete and transfer.wall_time_s) or math.inf


def searched(lab: Lab, files: Sequence[bytes], start: Transfer) -> tuple[Transfer, int]:
    """The quickest of real transfers with other settings, and how many of those were timed."""
    best, timed, end_s = start, 0, time.perf_counter() + _SEARCH_S

    def refuse_if_hopeless(plan: dict[str, Any]) -> None:
        if plan["wall_time_s"] > _HOPELESS * wall_time_s(best):
            raise InputError("this would take too long")

    def attempt(**options: Any) -> None:
        nonlocal best, timed
        if time.perf_counter() < end_s:
            with suppress(InputError):  # It is hopeless, or the board cannot play it.
                transfer = lab.send(files, record=False, announce=refuse_if_hopeless, **options)
                best, timed = min(best, transfer, key=wall_time_s), timed + 1

    # The smallest changes come first, in case the time runs out.
    for steps, factors, counts in (
        ((-1, 1), (0.7, 1.5), (2, 3, 4)),
        ((-2, 2), (0.5, 2), (8, DEFAULT_SLOTS)),
    ):
        for slots in sorted(set(counts) - {start.formats[0].slots}):
            attempt(slots=slots)
        slots, widths = best.formats[0].slots, [air.bits_per_symbol - 1 for air in best.formats]
        for step in steps:
            names = [BY_WIDTH[np.clip(width + step, 0, len(BY_WIDTH) - 1)] for width in widths]
            attempt(slots=slots, constellation=",".join(names))
        slot_s = best.formats[0].slot_s
        for factor in factors:
            attempt(slots=slots, slot_s=round(slot_s * factor, 6))
    return best, timed


def grid(count: int) -> None:
    """The planner's time on each bench, against a search's and the dry run's."""

    def row(number: int) -> list[object]:
        board, side, groups, rate_hz, db_hz, sizes = GRID[number]
        scene, files = Scene(rows=side, columns=side, users=len(groups)), random_files(sizes)
        with calibrated_lab(scene, groups, rate_hz, db_hz, **board, radio="ideal") as lab:
            dry = plan_send(lab.path, lab.result, files, record=False)
            repeats = 3 if dry["wall_time_s"] < _SHORT_S else 1
            own = min((lab.send(files, record=False) for _ in range(repeats)), key=wall_time_s)
            assert own.complete and own.goodput_bit_s
            best, timed = searched(lab, files, own)
        return [
            f"{board['board'].title()}, {board['baud']:,} baud, {side} x {side}",
            f"{len(groups)}, {rate_hz / 1e3:g} kS/s, {db_hz} dB-Hz",
            " + ".join(f"{size:,}" for size in sizes),
            chosen(own),
            f"{wall_time_s(own):.3g}",
            f"{wall_time_s(own) / wall_time_s(best) - 1:+.0%} of {timed}",
            f"{dry['wall_time_s'] / wall_time_s(own) - 1:+.0%}",
            f"{dry['goodput_bit_s'] / own.goodput_bit_s - 1:+.0%}",
        ]

    header = ["Seconds", "Over the quickest", "Dry run's time", "Dry run's goodput"]
    bench = ["Board and panel", "Users and radio", "Files, bytes"]
    print_table([*bench, "Choice", *header], map(row, range(count)))


def unlocked(seeds: range) -> None:
    """Radios with their own reference, at their lowest rate of 500 kS/s or more."""
    rows = []
    for name, board, size in ("Pico", {"board": "pico", "chains": 8}, 5000), ("Mega", MEGA, 200):
        for radio in ("b200", "pluto", "hackrf"):
            rate_hz, outcomes, rates = max(PRESETS[radio].lowest_rate_hz, 5e5), Counter[str](), []
            for seed in seeds:
                scene = Scene(rows=8, columns=8, users=2, seed=seed)
                with calibrated_lab(scene, (0, 1), rate_hz, 65, radio=radio, **board) as lab:
                    transfer = lab.send(random_files((size, size)), record=False)
                problems = [user.problem for user in transfer.users if user.problem]
                named = all("wander" in each and "reference" in each for each in problems)
                outcomes["whole" if not problems else "named" if named else "other"] += 1
                rates.append(transfer.goodput_bit_s or 0)
                for problem in problems:
                    print(f"{name}, {radio}, seed {seed}: {problem}", flush=True)
            counts = (outcomes[key] for key in ("whole", "named", "other"))
            rows.append([name, radio, f"{rate_hz / 1e3:g}", *counts, f"{np.median(rates):,.0f}"])
            print(*rows[-1], sep="; ", flush=True)
    header = ["all files whole", "wander named", "other failures", "median bit/s in air time"]
    print_table(["board", "radio", "kS/s", *header], rows)


def demo(seeds: range) -> None:
    """The demo's pictures on each seed: what arrives, and the live against the stepped SINR."""
    files, whole, gaps_db, failed, found = pictures(), 0, [], 0, 0
    for seed in seeds:
        with demo_bench(seed) as bench, tempfile.TemporaryDirectory() as name:
            triggered = bench.read_text().replace("\n[vna]", '\n[vna]\ntrigger = "external"')
            bench.write_text(triggered)  # which makes the stepped measurement quick
            result = calibrate(bench, Path(name) / "calibration")
            transfer = send(bench, result, files, Path(name) / "out", record=False, report=False)
            copies = [user.file and user.file.read_bytes() for user in transfer.users]
        whole += copies == [files[group] for group in GROUPS]
        for user in transfer.users:
            failed += user.reception.failed
            found += user.reception.failed + user.reception.decoded
            if user.live_sinr and user.stepped_sinr:
                gaps_db.append(10 * np.log10(user.live_sinr / user.stepped_sinr))
            if user.problem:
                print(f"seed {seed}, {user.name}: {user.problem}", flush=True)
    gaps = (f"{measure(gaps_db):+.2f}" for measure in (np.mean, np.min, np.max))
    header = ["live less stepped SINR, dB: mean", "lowest", "highest"]
    row = [len(seeds), whole, f"{failed} of {found}", *gaps]
    print_table(["seeds", "all files whole", "packets that failed", *header], [row])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["speed", "grid", "unlocked", "demo"])
    parser.add_argument("--small", action="store_true", help="a short run, to try it")
    parser.add_argument("--seeds", type=int, default=20, help="for unlocked and demo")
    options = parser.parse_args()
    small = options.small
    parts = {
        "speed": lambda: speed(range(1 if small else 3), 200_000),
        "grid": lambda: grid(1 if small else len(GRID)),
        "unlocked": lambda: unlocked(range(2 if small else options.seeds)),
        "demo": lambda: demo(range(3 if small else options.seeds)),
    }
    with threadpool_limits(1):
        for name in options.parts:
            parts[name]()


if __name__ == "__main__":
    main()
