"""What the benchmarks share: the stored cases, timing and Markdown tables."""

import json
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from trtc_hw import Problem

CASES = Path(__file__).parent / "cases"


@dataclass(frozen=True)
class Case:
    problem: Problem
    socp_rate: float  # from a matched-filter start, stopped at a relative change of 1e-4
    best_known_rate: float  # the best of many starts and methods; not a proven optimum


def load_cases(family: str, folder: Path = CASES) -> list[Case]:
    cases = []
    for case in json.loads((folder / f"{family}.json").read_text()):
        channels = np.array(case["channels"]["re"]) + 1j * np.array(case["channels"]["im"])
        problem = Problem(channels, case["groups"], case["power_w"], case["noise_w"])
        cases.append(Case(problem, case["socp_rate"], case["best_known_rate"]))
    return cases


def median_time_s(work: Callable[[], object], repeats: int = 5) -> float:
    times_s = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times_s.append(time.perf_counter() - start)
    return float(np.median(times_s))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print(flush=True)
