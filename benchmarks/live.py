"""The live view's speed, following and memory, on the simulator (docs/live.md).

`python -m benchmarks.live [--quick] [speed] [following] [memory]`. It takes about five minutes,
wants an idle machine, and needs Debian's chromium and chromium-driver.
"""

import argparse
import gc
import socket
import subprocess
import sys
import tempfile
import threading
import time
import tracemalloc
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from benchmarks.browser import chromium
from benchmarks.common import print_table
from trtc_hw.app.bench import load_bench
from trtc_hw.app.callbacks import NO_HOOKS, CallbackSurface, Hooks
from trtc_hw.app.hardware import analyser_of, instruments_of, surface_of
from trtc_hw.app.live import orders
from trtc_hw.app.live.server import Address, serving
from trtc_hw.app.live.session import Session
from trtc_hw.app.scans.holding import read_list
from trtc_hw.arrays import FloatArray, IntArray
from trtc_hw.geometry import direction
from trtc_hw.mapping.model.polygons import largest_sum
from trtc_hw.sim.physics import World
from trtc_hw.sim.scene import Scene
from trtc_hw.sim.walking import walked_m
from trtc_hw.units import power_db

SIDE, READING_S = 16, 0.022


@contextmanager
def running(bench: Path, hooks: Hooks = NO_HOOKS) -> Iterator[tuple[Session, Address]]:
    session, ready = Session(load_bench(bench), bench.parent, hooks=hooks), threading.Event()
    thread = threading.Thread(target=session.run, args=[ready.set], daemon=True)
    with serving(session) as address:
        thread.start()
        if not ready.wait(120):
            raise TimeoutError("the live bench did not start")
        try:
            yield session, address
        finally:
            session.close()
            thread.join()


@contextmanager
def served(folder: Path, reading_s: float) -> Iterator[Path]:
    """`trtc sim` in a process of its own, as real devices take none of the controller's time."""
    bench = folder / f"sim-{reading_s}.toml"
    command = [sys.executable, "-c", "from trtc_hw.app.cli import main; main()", "sim", "--json"]
    command += [f"--rows={SIDE}", f"--columns={SIDE}", f"--reading-s={reading_s}", f"--out={bench}"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout is not None and process.stdout.readline()
            yield bench
        finally:
            process.terminate()


def rate_of(count: Callable[[], int], seconds: float) -> float:
    before, start_s = count(), time.perf_counter()
    time.sleep(seconds)
    return (count() - before) / (time.perf_counter() - start_s)


def bare_rate(path: Path, seconds: float) -> float:
    """Readings a second of `read_batch` alone, with no session and no server."""
    bench = load_bench(path)
    with surface_of(bench) as surface, analyser_of(bench, NO_HOOKS) as (analyser, _):
        instruments, count = instruments_of(bench, NO_HOOKS, surface, analyser), 0
        start_s = time.perf_counter()
        while time.perf_counter() < start_s + seconds:
            count += len(read_list(instruments, np.zeros((20, SIDE**2), int), "bare"))
        return count / (time.perf_counter() - start_s)


def speed(folder: Path, quick: bool) -> None:
    seconds, rows = 2 if quick else 6, []
    with chromium() as browser:
        for reading_s in (READING_S, 0.0):
            bare, watched = [], []
            with served(folder, reading_s) as bench:
                for _ in range(1 if quick else 3):  # in turn, so that other load hits both alike
                    bare.append(bare_rate(bench, seconds))
                    with running(bench) as (session, address):
                        browser.get(address.page)
                        while not browser.find_elements("css selector", "#history-plot .js-line"):
                            time.sleep(0.2)
                        watched.append(rate_of(lambda: session.view.readings, seconds))
                        browser.get("about:blank")
            rates = np.mean(bare), np.mean(watched)
            share = f"{rates[1] / rates[0]:.1%}"
            rows.append([f"{1e3 * reading_s:g}", *(f"{rate:.1f}" for rate in rates), share])
    print_table(["the VNA's time, ms", "bare loop", "with the page open", "share"], rows)


class Room:
    """A panel and a power meter behind callbacks. `each_reading` is called before each reading."""

    def __init__(self, folder: Path, scene: Scene, each_reading: Callable[[], None]) -> None:
        self.world, self.bench, self.readings = World(scene), folder / "room.toml", 0
        self.bench.write_text(
            f"simulated = true\n[surface]\nrows = {SIDE}\ncolumns = {SIDE}\nsettle_s = 0\n"
            f"feed_position_m = {list(scene.feed_position_m)}\n"
            f"[vna]\nfrequency_hz = {scene.frequency_hz}\npower_only = true\npower_dbm = -10\n"
        )

        def receiver(parameter: str, frequency_hz: float) -> float:
            each_reading()
            self.readings += 1
            value = self.world.measure(parameter, np.array([frequency_hz]), -10, 1000)[0]
            return float(power_db(abs(value) ** 2)) - 10

        surface = CallbackSurface("latch", self.world.latch, np.zeros(scene.elements, int))
        self.hooks = Hooks(surface=surface, receiver=receiver)

    def level_db(self, states: IntArray) -> float:
        return float(power_db(abs(self.world.true_readings(states)[0]) ** 2))

    def loss_db(self) -> float:
        """Of the pattern on the panel, against the best one for the simulator's true channel."""
        world = self.world
        parts = (world.channels[0] * world.incident)[:, None] * world.transmission
        return self.level_db(largest_sum(parts, world.leakage[0])) - self.level_db(world.states)


def chase(folder: Path, scene: Scene, readings: int) -> tuple[float, FloatArray]:
    """The seconds to the first find, and the loss at every third reading from then on.

    The user moves by the count of readings, so the result does not depend on the computer's load.
    """
    losses_db, searched, done = list[float](), list[bool](), threading.Event()
    sessions: list[Session] = []

    def walk() -> None:
        if sessions and sessions[0].view.shown.following and not done.is_set():
            time_s = READING_S * (len(searched) + len(losses_db))
            room.world.move_user(0, walked_m(start_m, scene.walk_deg_per_s, time_s))
            if losses_db or sessions[0].view.shown.mode == "following":
                losses_db.append(np.nan if len(losses_db) % 3 else room.loss_db())
            else:
                searched.append(True)
            if len(losses_db) == readings:
                done.set()

    room = Room(folder, scene, walk)
    start_m = room.world.user_positions_m[0]
    with running(room.bench, room.hooks) as (session, _):
        sessions.append(session)
        session.submit(orders.Follow(user="user 0"))
        done.wait()
    return READING_S * len(searched), np.array(losses_db[::3])


def following(folder: Path, quick: bool) -> None:
    rows = []
    for channel, deg_per_s in (("line_of_sight", 14), ("line_of_sight", 28), ("rician", 14)):
        finds_s, means_db = [], []
        for seed in range(1 if quick else 8):
            scene = Scene(
                rows=SIDE,
                columns=SIDE,
                users=1,
                channel="rician" if channel == "rician" else "line_of_sight",
                seed=seed,
                walk_deg_per_s=deg_per_s,
            )
            find_s, losses_db = chase(folder, scene, 200 if quick else 820)
            finds_s.append(find_s)
            means_db.append(losses_db.mean())
        figures = np.mean(means_db), max(means_db), np.median(finds_s), max(finds_s)
        rows.append([channel.replace("_", " "), deg_per_s, *(f"{each:.2f}" for each in figures)])
    headings = ["mean loss, dB", "worst draw", "first find, s: median", "longest"]
    print_table(["channel", "top speed, degrees a second", *headings], rows)


def memory(folder: Path, quick: bool) -> None:
    """Chromium freezes its page, and ten more clients ask for megabytes and read none of them."""
    count, place_m = 5_000 if quick else 100_000, tuple(4 * direction(20, 0))
    scene = Scene(rows=SIDE, columns=SIDE, users=1, user_positions_m=(place_m,))
    times_s = np.zeros(count)

    def note_time() -> None:
        times_s[room.readings % count] = time.perf_counter()

    def measured(label: str, readings: int) -> list[object]:
        gc.collect()
        before_bytes, first = tracemalloc.get_traced_memory()[0], room.readings + 10
        while room.readings < first + readings:
            time.sleep(0.05)
        last = room.readings - 1
        gaps_ms = 1e3 * np.diff(times_s[np.arange(last - readings + 2000, last) % count])
        figures = np.median(gaps_ms), np.percentile(gaps_ms, 99.9), gaps_ms.max()
        del gaps_ms
        gc.collect()
        growth_kb = (tracemalloc.get_traced_memory()[0] - before_bytes) / 1e3
        return [label, f"{readings:,}", f"{growth_kb:.1f}", *(f"{each:.2f}" for each in figures)]

    room = Room(folder, scene, note_time)
    with ExitStack() as stack:
        browser = stack.enter_context(chromium())
        _, address = stack.enter_context(running(room.bench, room.hooks))
        tracemalloc.start()
        rows = [measured("none", max(count // 5, 4000))]
        browser.get(address.page)
        time.sleep(2)
        browser.execute_cdp_cmd("Page.setWebLifecycleState", {"state": "frozen"})
        host, port = address.url.removeprefix("http://").split(":")
        request = f"GET /plotly.js?token={address.token} HTTP/1.1\r\nHost: {host}\r\n\r\n"
        for _ in range(10):
            stack.enter_context(socket.create_connection((host, int(port)))).sendall(
                3 * request.encode()
            )
        time.sleep(3)
        rows.append(measured("stalled", count))
        tracemalloc.stop()
    headings = ["growth, kB", "between readings, ms: median", "99.9th percentile", "longest"]
    print_table(["browser", "readings", *headings], rows)


def main() -> None:
    parts = {part.__name__: part for part in (speed, following, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for name in options.parts or parts:
            parts[name](Path(folder), options.quick)


if __name__ == "__main__":
    main()
