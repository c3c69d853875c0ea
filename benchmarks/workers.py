"""Trials a second of the built-in `power` study, on one worker and on two.

Each time is that of the whole `run_study` call: starting the workers, the trials, tables and plots.
"""

import math
import tempfile
import time
from pathlib import Path

from benchmarks.common import print_table
from trtc_hw.app.studies import run_study
from trtc_hw.precompile import usable_cores

TARGET = 1.7
TWO_WORKERS_S = 60  # so that both runs last a minute or more


def timed_study(trials: int, workers: int) -> tuple[float, list[float]]:
    """The wall time, and the mean rates."""
    with tempfile.TemporaryDirectory() as folder:
        start_s = time.perf_counter()
        rows = run_study("power", trials=trials, workers=workers, out=Path(folder)).rows
        return time.perf_counter() - start_s, [row["mean_sum_rate"] for row in rows]


def trials_for_a_minute() -> tuple[int, int]:
    """Trials at each point, and points. This short run also fills the cache of kernels."""
    with tempfile.TemporaryDirectory() as folder:
        rows = run_study("power", trials=3, workers=2, out=Path(folder)).rows
    round_s = sum(row["mean_cpu_s"] for row in rows)
    points = len({(row["power_dbm"], row["elements"]) for row in rows})
    return math.ceil(2 * TWO_WORKERS_S / round_s), points


def main() -> None:
    trials, points = trials_for_a_minute()
    (one_s, one_rates), (two_s, two_rates) = (timed_study(trials, workers) for workers in (1, 2))
    total = trials * points
    print(f"`power`, {trials} trials at each of {points} points, on {usable_cores()} cores\n")
    print_table(
        ["workers", "wall time, s", "trials a second", "against one worker", "target"],
        [
            [1, f"{one_s:.1f}", f"{total / one_s:.2f}", "", ""],
            [2, f"{two_s:.1f}", f"{total / two_s:.2f}", f"{one_s / two_s:.2f}x", f"{TARGET}x"],
        ],
    )
    print(f"Mean rates identical on one worker and on two: {one_rates == two_rates}")


if __name__ == "__main__":
    main()
