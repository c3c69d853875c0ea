"""How much of the ideal rate the codes deliver, how fast, and how well the link agrees."""

import itertools
from functools import cache, partial

import numpy as np

from benchmarks.common import load_cases, median_time_s, print_table
from trtc_hw import Cell, Problem
from trtc_hw.arrays import ComplexArray, FloatArray
from trtc_hw.mapping import CONSTELLATIONS, map_static, map_weights
from trtc_hw.sim.channels import complex_normal, paper_channels
from trtc_hw.sim.link import run_link
from trtc_hw.solver import solve
from trtc_hw.units import power_db

TARGETS = {"standard16": "88%", "four_groups": "85%"}
FRESH_DRAWS = {"standard16": 40, "four_groups": 12}
OTHER_FAMILIES = ("standard25", "large", "near", "weak", "crowded", "overloaded")
SERIAL_BYTES_PER_S = 115_200 / 10  # 8N1
SEED = 2718

Solved = tuple[Problem, ComplexArray, float]  # with its weights and its ideal rate


@cache
def stored(family: str) -> list[Solved]:
    cases = load_cases(family)
    return [(case.problem, solve(case.problem).weights, case.best_known_rate) for case in cases]


@cache
def fresh(family: str) -> list[Solved]:
    """New draws of the family's size. Their ideal rate is the solver's."""
    like, rng = stored(family)[0][0], np.random.default_rng(SEED)
    size = like.element_count, like.user_count
    draws = (paper_channels(rng, *size) for _ in range(FRESH_DRAWS[family]))
    problems = [Problem(channels, like.groups) for channels in draws]
    return [(p, s.weights, s.sum_rate) for p, s in zip(problems, map(solve, problems), strict=True)]


def shares(
    cases: list[Solved], method: str, bits: int, slots: int, max_switchings: int | None
) -> FloatArray:
    mapper = partial(
        map_weights,
        cell=Cell.ideal(bits),
        slots=slots,
        method=method,
        max_switchings=max_switchings,
    )
    return np.array([mapper(problem, weights).sum_rate / rate for problem, weights, rate in cases])


def compare(
    cases: list[Solved], bits: int = 1, slots: int = 16, max_switchings: int | None = None
) -> list[str]:
    pulse, best = (shares(cases, m, bits, slots, max_switchings) for m in ("pulse", "optimised"))
    below = f"{np.sum(best < pulse)} of {len(cases)}"
    return [f"{pulse.mean():.1%}", f"{best.mean():.1%}", f"{best.min():.1%}", below]


def report_rates() -> None:
    columns = ["pulse, mean", "optimised, mean", "optimised, worst", "below pulse (target 0)"]
    print("Delivered over ideal rate: 1-bit cells, 16 slots, QPSK\n")
    rows = []
    for family, target in TARGETS.items():
        rows.append([family, *compare(stored(family)), target])
        rows.append([f"{family}, fresh draws", *compare(fresh(family)), target])
    rows += [[family, *compare(stored(family)), ""] for family in OTHER_FAMILIES]
    for family in ("standard16", "near"):
        rows.append([f"{family}, 2 switchings", *compare(stored(family), max_switchings=2), ""])
    print_table(["cases", *columns, "target mean"], rows)

    print("By cell and slots, QPSK\n")
    settings = itertools.product(TARGETS, (1, 2), (8, 16, 32))
    print_table(
        ["cases", "bits", "slots", *columns],
        (
            [name, bits, slots, *compare(stored(name), bits, slots)]
            for name, bits, slots in settings
        ),
    )


def report_time() -> None:
    print("Solving and mapping 256 elements and 2 groups, against sending the table\n")
    rows = []
    for users in (4, 8):
        channels = paper_channels(np.random.default_rng(SEED), 256, users)
        problem = Problem(channels, np.arange(users) % 2)
        sending_s = _solve_and_map(problem) / SERIAL_BYTES_PER_S
        time_s = median_time_s(partial(_solve_and_map, problem))
        rows.append(
            [users, f"{time_s:.3f}", f"{sending_s:.3f}", f"{time_s / sending_s:.2f}", "< 1"]
        )
    print_table(["users", "solve and map, s", "115200 baud, s", "ratio", "target"], rows)


def _solve_and_map(problem: Problem) -> float:
    """The table's size in bytes, at one bit a cell and with no framing."""
    return map_weights(problem, solve(problem).weights).states.size / 8


def report_link() -> None:
    print("The simulated link against the prediction, over all users\n")
    rows = []
    settings = [("standard16", stored("standard16"), name) for name in CONSTELLATIONS]
    settings += [(family, stored(family), "qpsk") for family in ("four_groups", "near")]
    settings += [(f"{family}, fresh draws", fresh(family), "qpsk") for family in TARGETS]
    for label, cases, name in settings:
        gaps_db = []
        for seed, (problem, weights, _) in enumerate(cases):
            codes = map_weights(problem, weights, constellation=name)
            link = run_link(problem, codes, seed=seed)
            gaps_db.append(np.abs(power_db(link.sinr / codes.rates.sinr)).max())
        rows.append([label, name, f"{max(gaps_db):.3f}", "0.3"])
    print_table(["cases", "constellation", "largest SINR gap, dB", "target"], rows)


def exhaustive_snr(fields: ComplexArray, leakage: ComplexArray) -> float:
    """The best power of the weakest user over every pattern of `fields` (K x N x states)."""
    sums = leakage[:, None]
    for element in range(fields.shape[1]):
        sums = (sums[:, :, None] + fields[:, None, element]).reshape(len(fields), -1)
    return float(np.abs(sums).min(axis=0).max() ** 2)


def report_static() -> None:
    print("Static mapping below exhaustive search, with leakage, 40 draws a row\n")
    rng, rows = np.random.default_rng(SEED), []
    for (bits, elements), users in itertools.product(((1, 16), (2, 9)), (1, 2, 4, 8)):
        cell, losses_db = Cell.ideal(bits), []
        for _ in range(40):
            channels = paper_channels(rng, elements, users)
            leakage = np.linalg.norm(channels, axis=1) * complex_normal(rng, users) / 2
            problem = Problem(channels, [0] * users, power_w=1, noise_w=1)
            found = map_static(problem, cell, leakage=leakage).rates.sinr.min()
            best = exhaustive_snr(channels[:, :, None] * cell.transmission, leakage)
            losses_db.append(abs(power_db(best / found)))
        figures = f"{np.mean(losses_db):.3f}", f"{max(losses_db):.3f}"
        rows.append([bits, elements, users, *figures, "0" if users == 1 else "0.2"])
    print_table(["bits", "elements", "users", "mean, dB", "worst, dB", "target mean"], rows)


if __name__ == "__main__":
    report_rates()
    report_time()
    report_link()
    report_static()
