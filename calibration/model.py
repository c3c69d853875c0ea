"""A calibration: what each tile, in each state, adds to each user's reading."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from trtc_hw.arrays import ComplexArray, FloatArray, IntArray

# "measured": from complex readings. From power readings, each user's common phase is arbitrary,
# and the fit is "ambiguous" (it may be the conjugate of the truth) until it is "resolved".
Phase = Literal["measured", "resolved", "ambiguous"]


@dataclass(frozen=True, eq=False)
class Calibration:
    """The model `reading[k] = leakage[k] + sum(responses[k, t, state of tile t])`.

    A tile is a set of elements that switch together; most often each element is its own. Only
    differences between states can be measured, so a tile's responses sum to zero over its states,
    and the rest is in `leakage`.
    """

    responses: ComplexArray  # users x tiles x states
    leakage: ComplexArray  # users
    tiles: IntArray  # the tile of each element
    response_std: FloatArray  # users x tiles x states: the standard error of each response
    leakage_std: FloatArray  # users
    noise_std: FloatArray  # users: the noise of one reading
    holdout_rms_db: FloatArray  # users: RMS of predicted minus read power, on held-out patterns
    holdout_error_db: FloatArray  # users: error power over reading power, on held-out patterns
    drift_deg: FloatArray  # users: the span of phase drift that was taken out
    phase: Phase

    def predict(self, patterns: IntArray) -> ComplexArray:
        """The readings (patterns x users) of patterns of tile states (patterns x tiles)."""
        states = range(self.responses.shape[2])
        added = sum((patterns == state) @ self.responses[:, :, state].T for state in states)
        return np.asarray(self.leakage + added)
