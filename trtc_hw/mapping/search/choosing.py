"""Choosing each group's constellation for the highest carried rate."""

import heapq
import math
from collections.abc import Callable
from functools import cache

import numpy as np

from trtc_hw.arrays import FloatArray
from trtc_hw.mapping.model.carried import gaussian_rate
from trtc_hw.mapping.model.codes import Codes, objective_rate
from trtc_hw.mapping.model.constellations import CONSTELLATIONS, Names, sizes_of
from trtc_hw.problem import Problem
from trtc_hw.rates import lowest_in_groups

# The first trial uses this constellation, since a small one would saturate and hide what each group
# could get.
DENSEST = "256apsk"
BY_WIDTH = ("bpsk", "qpsk", "8psk", "16qam", "32apsk", "64qam", "128apsk", "256qam")
# The search compares at most this many choices, since each needs a mapping of its own. With fewer,
# it relies more on rates that were only predicted from another choice's SINRs.
MOST_TRIALS = 5
# One more label bit in each group must gain this share of the rate. At zero, a negligible gain
# would double the table for each bit; a high price gives up real rate.
BIT_PRICE = 1e-3
# The ranking works in bits and not in shares, so it takes `BIT_PRICE` of this nominal rate. A far
# larger one would keep dense constellations from being tried.
RANKING_BITS = 3
# Under "max_min", the sum of the rates counts for this much beside the lowest, to break ties. A
# large share would trade the lowest rate for the sum.
TIE_SHARE = 0.01
# When the table is small, many ways to share its label bits carry nearly the same sum. The lowest
# group's rate counts for this much more, since a transfer lasts as long as its slowest group; a
# large share would give up much of the sum.
EVENNESS = 0.02


def choose_constellations(
    problem: Problem, most_frames: int | None, mapped: Callable[[Names], Codes]
) -> Names:
    """The best names found, whose table has at most `most_frames`. `mapped` tries some names.

    The SINRs of the best trial so far predict the rate of every other choice. The most promising
    one is tried next, until the few most promising have all been tried.
    """
    groups, mapped = problem.group_count, cache(mapped)
    most_bits = 8 * groups if most_frames is None else min(most_frames.bit_length() - 1, 8 * groups)

    def merit(names: Names) -> float:
        codes = mapped(names)
        rate = objective_rate(problem, codes)
        if most_bits < 8 * groups and codes.rates.carried_group is not None:
            rate += EVENNESS * float(codes.rates.carried_group.min())
        return rate * (1 - BIT_PRICE * _bits(names) / groups)

    def ranked(names: Names, peak_effect: float = 0) -> list[Names]:
        """`peak_effect` is the dB of SINR that each dB of a constellation's peak costs."""
        sinr = lowest_in_groups(mapped(names).rates.sinr, problem.groups)
        sinr = sinr * np.array([_peak(name) for name in names]) ** peak_effect
        by_name = {name: sinr / _peak(name) ** peak_effect for name in CONSTELLATIONS}
        return _ranked(by_name, most_bits, problem.objective)

    # A dense constellation shows what each group could get. Small ones share out the spare SINR.
    tried = [(DENSEST,) * groups]
    if most_bits < 8 * groups:
        even = tuple(BY_WIDTH[(most_bits + group) // groups - 1] for group in range(groups))
        tried = list(dict.fromkeys([even, ranked(tried[0])[0]]))
    while len(tried) < MOST_TRIALS:
        best = max(tried, key=merit)
        # The sum of many groups' symbols has about the same peaks whatever their constellations.
        first, *others = ranked(best)
        promising = [first, ranked(best, peak_effect=1 / groups**2)[0], *others[:1]]
        promising = [names for names in promising if names not in tried]
        if not promising:
            break
        tried.append(promising[0])
    return max(tried, key=merit)


def _bits(names: Names) -> int:
    return math.prod(sizes_of(names)).bit_length() - 1


def _peak(name: str) -> float:
    return float(np.abs(CONSTELLATIONS[name]).max() ** 2)


def _ranked(sinr: dict[str, FloatArray], most_bits: int, objective: str) -> list[Names]:
    """The best choices in Gaussian noise, by dynamic programming on the bits.

    `sinr` has each group's SINR in each constellation.
    """
    rates = {
        name: gaussian_rate(name, np.log1p(sinr[name])) - RANKING_BITS * BIT_PRICE * _bits((name,))
        for name in CONSTELLATIONS
    }

    def value(choice: tuple[float, float, Names]) -> float:
        total, lowest, _ = choice
        return total if objective == "sum" else lowest + TIE_SHARE * total

    groups = sinr[DENSEST].size
    limited = most_bits < 8 * groups
    kept: dict[int, list[tuple[float, float, Names]]] = {0: [(0.0, math.inf, ())]}
    for group in range(groups):
        grown: dict[int, list[tuple[float, float, Names]]] = {}
        for name, by_group in rates.items():
            rate, width = float(by_group[group]), _bits((name,)) if limited else 0
            for used, choices in kept.items():
                if used + width <= most_bits:
                    grown.setdefault(used + width, []).extend(
                        (total + rate, min(lowest, rate), (*names, name))
                        for total, lowest, names in choices
                    )
        kept = {used: heapq.nlargest(2, choices, value) for used, choices in grown.items()}
    found = sorted((choice for choices in kept.values() for choice in choices), key=value)
    return [names for _, _, names in reversed(found)]
