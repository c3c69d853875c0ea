"""How a carrier's phase wanders, and what that costs a receiver that follows it by the pilots."""

import math
from dataclasses import dataclass

import numpy as np

from trtc_hw.air.format import PILOT_SPACING

# Frequencies in cycles a symbol: each row holds those that the pilots cannot tell apart.
_ALIASES = (np.arange(64)[:, None] + 0.5 + 64 * np.arange(PILOT_SPACING)) / (64 * PILOT_SPACING)
_SUMMED = 1 / (2 * np.sin(np.pi * _ALIASES)) ** 2  # the spectrum of a sum of unit steps


@dataclass(frozen=True)
class Wander:
    """Two random walks, by the variance that each gains in a second. Both are 0 if it is steady."""

    phase_rad2_per_s: float = 0.0
    frequency_hz2_per_s: float = 0.0

    def between_pilots_rad(self, symbol_s: float) -> float:
        """How far the phase strays from a steady turn, from one pilot to the next, as an RMS."""
        time_s = PILOT_SPACING * symbol_s
        walked = (2 * math.pi) ** 2 * self.frequency_hz2_per_s * time_s**3 / 3
        return math.sqrt(self.phase_rad2_per_s * time_s + walked)

    def sinr(self, steady_sinr: float, symbol_s: float) -> float:
        """The SINR after following, of symbols that would have `steady_sinr` without the wander."""
        if not steady_sinr or self == Wander():
            return steady_sinr
        step = self.phase_rad2_per_s * symbol_s
        walk = (2 * math.pi) ** 2 * self.frequency_hz2_per_s * symbol_s**3
        spectrum = step * _SUMMED + walk * _SUMMED**2
        # The Wiener filter's error, written so that no large terms cancel.
        heard = spectrum.sum(axis=1, keepdims=True) + PILOT_SPACING / (2 * steady_sinr)
        error = float(np.mean(spectrum * (1 - spectrum / heard)))
        # A pilot that is over half a turn from its forecast slips a cycle, and spoils its stretch.
        surprise = math.sqrt(2 * self.between_pilots_rad(symbol_s) ** 2 + 1e-12)
        return 1 / (1 / steady_sinr + error + math.erfc(math.pi / surprise / math.sqrt(2)))
