"""Rates and times of the solvers: `python -m benchmarks.solvers`."""

import time
import tracemalloc
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.common import Case, load_cases, median_time_s, print_table
from trtc_hw import Problem
from trtc_hw.arrays import ComplexArray
from trtc_hw.sim.channels import complex_normal, paper_channels
from trtc_hw.solver import Solution, solve

# Elements, groups, users in each group, radius in metres, and power in watts.
FAMILIES = {
    "standard16": (16, 2, 2, 100.0, 1e-2),
    "standard25": (25, 2, 2, 100.0, 1e-2),
    "four_groups": (64, 4, 2, 100.0, 1e-2),
    "large": (256, 4, 4, 100.0, 1e-2),
    "near": (16, 2, 2, 8.0, 1e-2),
    "weak": (16, 3, 2, 100.0, 1e-4),
    "crowded": (16, 2, 6, 100.0, 1e-2),
    "overloaded": (9, 3, 4, 100.0, 1e-2),
}
FRESH_DRAWS = 20
OTHER_SEARCHES = 10
METHOD_TARGETS = {
    "fast": "",
    "socp": "98%",
    "mm": "95%, 10x",
    "penalty": "80%",
    "zero_forcing": "",
    "matched_filter": "",
}


def draw(rng: np.random.Generator, family: str, elements: int | None = None) -> Problem:
    usual, count, size, radius_m, power_w = FAMILIES[family]
    channels = paper_channels(rng, elements or usual, count * size, radius_m)
    return Problem(channels, np.repeat(np.arange(count), size), power_w)


def with_channels(problem: Problem, channels: ComplexArray) -> Problem:
    return Problem(channels, problem.groups, problem.power_w, problem.noise_w)


def timed(
    problem: Problem, method: str, start: ComplexArray | None = None
) -> tuple[Solution, float]:
    """The solution and its time in seconds; a quick solve is repeated, for a median."""
    work = partial(solve, problem, method, start=start)
    began = time.perf_counter()
    solution = work()
    time_s = time.perf_counter() - began
    return solution, median_time_s(work, repeats=9) if time_s < 0.01 else time_s


def socp_from_matched_filter(problem: Problem) -> tuple[Solution, float]:
    """The run that defines a case's `socp_rate`."""
    return timed(problem, "socp", solve(problem, "matched_filter").weights)


def best_of_many(rng: np.random.Generator, problem: Problem) -> float:
    """Turning each user's phase changes no rate, but gives `fast` a new set of starts."""
    turns = np.exp(2j * np.pi * rng.random((OTHER_SEARCHES, problem.user_count, 1)))
    others = [with_channels(problem, problem.channels * turn) for turn in turns]
    solutions = [solve(other, tolerance=1e-6) for other in others]
    solutions.append(solve(problem, "mm", max_iterations=200))
    return max(solution.sum_rate for solution in solutions)


def rate_table(
    rng: np.random.Generator, stored: dict[str, list[Case]], fresh: dict[str, list[Problem]]
) -> None:
    print("`fast` over best known. Target: mean at least 99%, lowest at least 95%.")
    print(f"On fresh draws, best known is the best of `mm` and {OTHER_SEARCHES} other searches.\n")
    rows = []
    for family in FAMILIES:
        old = [solve(case.problem).sum_rate / case.best_known_rate for case in stored[family]]
        new = [solve(problem).sum_rate / best_of_many(rng, problem) for problem in fresh[family]]
        shares = np.mean(old), min(old), np.mean(new), min(new)
        rows.append([family, *(f"{share:.2%}" for share in shares)])
    print_table(["family", "stored, mean", "lowest", "fresh, mean", "lowest"], rows)


def speed_table(stored: dict[str, list[Case]]) -> None:
    print("`socp` is given the quicker of two starts on each case.\n")
    rows = []
    for family in "standard16", "standard25", "four_groups":
        problems = [case.problem for case in stored[family]]
        socp_s = [min(timed(p, "socp")[1], socp_from_matched_filter(p)[1]) for p in problems]
        fast_s = [timed(problem, "fast")[1] for problem in problems]
        times_ms = f"{np.median(socp_s) * 1e3:.0f}", f"{np.median(fast_s) * 1e3:.3f}"
        rows.append([family, *times_ms, f"{np.median(np.divide(socp_s, fast_s)):,.0f}x", "300x"])
    print_table(["family", "`socp`, ms", "`fast`, ms", "median ratio", "target"], rows)


def warm_table(
    rng: np.random.Generator, stored: dict[str, list[Case]], fresh: dict[str, list[Problem]]
) -> None:
    print("`fast` after a 1% change of channel, on stored and fresh draws together.")
    print("Target: 5x quicker warm, at the same rate.\n")
    rows = []
    for family in FAMILIES:
        results = []
        for problem in [case.problem for case in stored[family]] + fresh[family]:
            size = np.sqrt(np.mean(np.abs(problem.channels) ** 2, axis=1, keepdims=True))
            drift = 0.01 * size * complex_normal(rng, *problem.channels.shape)
            moved = with_channels(problem, problem.channels + drift)
            cold, cold_s = timed(moved, "fast")
            warm, warm_s = timed(moved, "fast", solve(problem).weights)
            share = warm.sum_rate / cold.sum_rate
            results.append((cold_s * 1e6, warm_s * 1e6, cold_s / warm_s, share))
        cold_us, warm_us, ratio, _ = np.median(results, axis=0)
        shares = [result[3] for result in results]
        times = f"{cold_us:,.0f}", f"{warm_us:,.0f}", f"{ratio:.1f}x"
        rows.append([family, *times, f"{np.mean(shares):.2%}", f"{min(shares):.2%}"])
    header = ["family", "cold, us", "warm, us", "median ratio", "warm/cold rate", "lowest"]
    print_table(header, rows)


def growth_table(rng: np.random.Generator) -> None:
    times_s = [[timed(draw(rng, "large", n), "fast")[1] for n in (256, 2560)] for _ in range(9)]
    small_s, big_s = np.median(times_s, axis=0)
    huge = draw(rng, "large", 10_000)
    tracemalloc.start()  # It sees numba's arrays as well as numpy's.
    huge_s = timed(huge, "fast")[1]
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    times = f"{big_s * 1e3:.1f} ms / {small_s * 1e3:.1f} ms = {big_s / small_s:.1f}x"
    memory = f"{peak_bytes / 1e6:.0f} MB, {huge_s:.2f} s"
    rows = [
        ["time for 2,560 elements over 256", times, "at most 15x"],
        ["peak allocation for 10,000 elements", memory, "under 1 GB"],
    ]
    print_table(["`fast`, 16 users in 4 groups", "measured", "target"], rows)


def method_table(title: str, problems: list[Problem], socp_rates: list[float]) -> None:
    runs = {method: [timed(each, method) for each in problems] for method in METHOD_TARGETS}
    socp_s = [time_s for _, time_s in runs["socp"]]
    rows = []
    for method, target in METHOD_TARGETS.items():
        solutions, times_s = zip(*runs[method], strict=True)
        shares = np.divide([solution.sum_rate for solution in solutions], socp_rates)
        rows.append(
            [
                f"`{method}`",
                f"{shares.mean():.1%}",
                f"{shares.min():.1%}",
                f"{np.median([solution.iterations for solution in solutions]):.0f}",
                f"{np.median(times_s) * 1e3:.2f}",
                f"{np.median(np.divide(socp_s, times_s)):,.1f}x",
                target,
            ]
        )
    header = [title, "mean of `socp_rate`", "lowest", "iterations", "ms", "speed over `socp`"]
    print_table([*header, "target"], rows)


def main() -> None:
    rng = np.random.default_rng(0)
    stored = {family: load_cases(family) for family in FAMILIES}
    fresh = {family: [draw(rng, family) for _ in range(FRESH_DRAWS)] for family in FAMILIES}
    cases, draws = stored["standard16"], fresh["standard16"]
    for method in METHOD_TARGETS:  # Imports and compiling are not timed.
        solve(draws[0], method, max_iterations=1)
    with threadpool_limits(1):
        rate_table(rng, stored, fresh)
        speed_table(stored)
        warm_table(rng, stored, fresh)
        growth_table(rng)
        method_table("standard16, stored", [c.problem for c in cases], [c.socp_rate for c in cases])
        socp_rates = [socp_from_matched_filter(problem)[0].sum_rate for problem in draws]
        method_table("standard16, fresh", draws, socp_rates)


if __name__ == "__main__":
    main()
