"""What the mapper maximises, and the mapping problem at unit noise."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from trtc_hw.arrays import ComplexArray, FloatArray, IntArray
from trtc_hw.mapping.model.carried import CURVE_NATS, gaussian_rate
from trtc_hw.mapping.model.codes import Codes
from trtc_hw.problem import Problem
from trtc_hw.rates import lowest_in_groups

# Codes are compared by a soft minimum of rates in nats, at most ln(users) / SHARPNESS below the
# true one. A softer one favours users who do not set the rate, and a sharper one ignores the second
# weakest until it becomes the weakest.
SHARPNESS = 50.0
# The carried-rate curves are straight between knots. Few knots make the slope jump, which hinders
# the search, and many only enlarge the tables.
KNOTS_PER_NAT = 32
# This share of the Shannon rate is added, so that a saturated constellation still gains SINR. At
# zero the search would have no slope there, and a large share would trade carried bits for margin.
MARGIN_SHARE = 0.03


@dataclass(frozen=True, eq=False)
class Goal:
    """The sum over pools of users of each pool's lowest rate, as a function of the SINRs.

    The pools are the groups, or one pool of all users for the objective "max_min". A user's rate
    is ln(1 + SINR), or its row of `curves` at that value: the carried rate in Gaussian noise.
    """

    pools: IntArray  # users
    curves: FloatArray  # users x knots, in nats; no knots for the Shannon rate

    @classmethod
    def shannon(cls, problem: Problem) -> "Goal":
        pools = problem.groups if problem.objective == "sum" else np.zeros_like(problem.groups)
        return cls(np.array(pools), np.zeros((problem.user_count, 0)))

    @classmethod
    def carried(cls, problem: Problem, names: Sequence[str]) -> "Goal":
        """For the constellations `names`, one a group."""
        curves = np.array([_curve(name) for name in names])
        return cls(cls.shannon(problem).pools, curves[problem.groups])

    @classmethod
    def of(cls, problem: Problem, codes: Codes) -> "Goal":
        """The goal that `codes` were mapped for."""
        if codes.for_carried_rate:
            return cls.carried(problem, codes.constellations)
        return cls.shannon(problem)

    @property
    def pool_count(self) -> int:
        return int(self.pools.max()) + 1

    def user_rates(self, sinr: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each user's rate in nats, and its slope by ln(1 + SINR). Users lie along axis 0."""
        nats = np.log1p(sinr)
        if not self.curves.size:
            return nats, np.ones_like(nats)
        knots = np.minimum(nats * KNOTS_PER_NAT, self.curves.shape[1] - 2).astype(int)
        users = np.arange(len(nats)).reshape(-1, *[1] * (nats.ndim - 1))
        below = self.curves[users, knots]
        slopes = (self.curves[users, knots + 1] - below) * KNOTS_PER_NAT
        return below + slopes * (nats - knots / KNOTS_PER_NAT), slopes

    def rate(self, sinr: FloatArray) -> float:
        """The goal in nats."""
        return float(lowest_in_groups(self.user_rates(sinr)[0], self.pools).sum())

    def soft_rate(
        self, sinr: FloatArray, sharpness: float = SHARPNESS
    ) -> tuple[FloatArray, FloatArray]:
        """The goal in nats with each minimum smoothed, and its slope by each ln(1 + SINR)."""
        rates, slopes = self.user_rates(sinr)
        lowest = lowest_in_groups(rates, self.pools)
        shares = np.exp(sharpness * (lowest[self.pools] - rates))
        totals = np.zeros_like(lowest)
        np.add.at(totals, self.pools, shares)
        value = np.sum(lowest - np.log(totals) / sharpness, axis=0)
        return value, slopes * shares / totals[self.pools]


@cache
def _curve(name: str) -> FloatArray:
    nats = np.arange((CURVE_NATS[-1] + 1) * KNOTS_PER_NAT) / KNOTS_PER_NAT
    return np.asarray(gaussian_rate(name, nats) * np.log(2) + MARGIN_SHARE * nats)


@dataclass(frozen=True, eq=False)
class Downlink:
    """Users get `channels @ x`, where each element radiates an x within the unit disc."""

    channels: ComplexArray  # users x elements
    wanted: ComplexArray  # users x frames: the symbols of each user's own group, of unit power
    goal: Goal

    def gains(self, received: ComplexArray) -> ComplexArray:
        return np.asarray(np.vecdot(self.wanted, received) / received.shape[1])

    def split(self, received: ComplexArray) -> tuple[FloatArray, ComplexArray, FloatArray]:
        """Each user's signal power, error in each frame, and power of errors and noise."""
        gains = self.gains(received)
        errors = received - gains[:, None] * self.wanted
        return np.abs(gains) ** 2, errors, 1 + np.vecdot(errors, errors).real / received.shape[1]

    def sinr(self, received: ComplexArray) -> FloatArray:
        signal, _, unwanted = self.split(received)
        return signal / unwanted

    def rate(self, received: ComplexArray) -> float:
        """The goal in nats, if users get `received` (users x frames)."""
        return self.goal.rate(self.sinr(received))
