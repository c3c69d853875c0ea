"""How each user's SINR depends on the length of a symbol: as predicted, and then as tested."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from trtc_hw.air.compact import EDGE_ERROR
from trtc_hw.air.wander import Wander
from trtc_hw.app.results.result import Result
from trtc_hw.app.steps.solve import period_s_of, problem_of
from trtc_hw.app.transfer.limits import Hearing
from trtc_hw.arrays import FloatArray

_UNHEARD_MARGIN = 2.0  # With nobody listening, nothing is tested and no packet is sent again.
_WANDER_MARGIN = 2.0  # One burst shows the variance of a random walk only roughly.


class Gains(NamedTuple):
    """What a mapping gives each user."""

    signal_w: FloatArray
    distortion: FloatArray  # interference and rounding, as a share of the signal's power


@dataclass(frozen=True)
class UserLink:
    """The errors that a mapping does not account for. Shares are of the signal's power."""

    noise_w_per_hz: float
    edges_s2: float = 0.0  # over the symbol's length squared: the share from blurred or slow edges
    floor: float = 0.0  # the share that no length of symbol changes
    wander: Wander | None = None
    wander_symbol_s: float = 0.0  # that it was measured with; longer ones show it better
    heard_s: tuple[float, float] = (0.0, math.inf)  # the symbols that it may hear; (0, 0) if none

    def errors(self, signal_w: float, symbol_s: FloatArray | float) -> FloatArray:
        """The shares of the floor, the noise and the edges, along the first axis."""
        noise = self.noise_w_per_hz / (signal_w + 1e-200) / symbol_s
        return np.array(np.broadcast_arrays(self.floor, noise, self.edges_s2 / symbol_s**2))

    def with_errors(self, signal_w: float, symbol_s: float, errors: FloatArray) -> "UserLink":
        floor, noise, edges = errors.tolist()
        density = noise * signal_w * symbol_s
        return replace(self, floor=floor, noise_w_per_hz=density, edges_s2=edges * symbol_s**2)


@dataclass(frozen=True)
class Link:
    users: tuple[UserLink, ...]
    has_gaps: bool = False  # in the samples, which only short packets get between

    def sinr(self, gains: Gains, symbol_s: FloatArray) -> FloatArray:
        """Users x symbol lengths."""
        rows = []
        for user, signal_w, distortion in zip(self.users, *gains, strict=True):
            error = distortion + user.errors(signal_w, symbol_s).sum(axis=0)
            if user.wander not in (None, Wander()):
                octaves = np.rint(np.log2(np.clip(error, 1e-6, 4))).tolist()
                pairs = zip(octaves, symbol_s.tolist(), strict=True)
                error = error + [_wander_error(user.wander, *pair) for pair in pairs]
            rows.append(((user.heard_s[0] <= symbol_s) & (symbol_s <= user.heard_s[1])) / error)
        return np.array(rows)

    def sampled(self, hearing: Hearing | None) -> "Link":
        """With the error that this radio's sampling adds, or a margin for an unknown radio."""
        if hearing is None:
            return Link(tuple(UserLink(_UNHEARD_MARGIN * x.noise_w_per_hz) for x in self.users))
        edges_s2 = EDGE_ERROR / hearing.sample_rate_hz**2
        return Link(tuple(replace(user, edges_s2=edges_s2) for user in self.users))

    def noise_w(self, symbol_s: float) -> FloatArray:
        return np.array([user.noise_w_per_hz / symbol_s for user in self.users])


def predicted_link(result: Result) -> Link:
    """The result's noise is that in one period of its own codes."""
    densities = problem_of(result).noise_w * period_s_of(result)
    return Link(tuple(UserLink(density) for density in densities.tolist()))


@lru_cache(maxsize=2**14)
def _wander_error(wander: Wander, steady_octaves: float, symbol_s: float) -> float:
    worse = Wander(
        _WANDER_MARGIN * wander.phase_rad2_per_s, _WANDER_MARGIN * wander.frequency_hz2_per_s
    )
    steady = math.pow(2, steady_octaves)
    return 1 / worse.sinr(1 / steady, symbol_s) - steady
