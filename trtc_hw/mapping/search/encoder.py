"""Mapping one frame at a time, for targets at the users that are fixed beforehand."""

from dataclasses import dataclass

import numpy as np

from trtc_hw.arrays import ComplexArray, FloatArray, IntArray
from trtc_hw.mapping.search.code_responses import CodeResponses

# A frame's relaxed solution is accepted once its own error costs less than this. A looser limit
# loses rate, and a tighter one spends Newton steps on errors that rounding hides.
TOLERANCE_NATS = 1e-3
# Frames are encoded in blocks of this many elements x frames. Larger blocks take more memory, and
# smaller ones spend more of their time in Python.
CHOICES_PER_BLOCK = 2**16


@dataclass(frozen=True, eq=False)
class Encoder:
    """Chooses codes that minimise the sum over users of cost x |received - targets @ symbols|^2.

    A frame's codes depend on its own symbols only. Everything is at unit noise.
    """

    responses: CodeResponses
    targets: ComplexArray  # users x groups
    costs: FloatArray  # users: nats lost for each unit of error power
    reward: float  # nats for full headroom in every element, which leaves room to round
    tries: int  # roundings of each frame, in different orders of the elements
    sweeps: int  # of descent over the elements, after each rounding

    def choose(self, symbols: ComplexArray) -> IntArray:
        """The code of each element (frames x N) for `symbols` (groups x frames)."""
        return np.concatenate([self._choose(block) for block in self._wanted(symbols)])

    def received(self, symbols: ComplexArray) -> ComplexArray:
        """What users get (users x frames) for `symbols`."""
        return self.responses.received(self.choose(symbols)).T

    def unrounded(self, symbols: ComplexArray) -> ComplexArray:
        """What users would get (users x frames) if each element could radiate any harmonic."""
        blocks = (self._relaxed(block)[0] for block in self._wanted(symbols))
        return np.concatenate([radiated @ self.responses.channels for radiated in blocks]).T

    def _wanted(self, symbols: ComplexArray) -> list[ComplexArray]:
        """The targets in each frame, in blocks of frames x users."""
        # Not a matrix product, whose last bits would depend on the number of frames.
        wanted = np.asarray(sum(map(np.outer, symbols, self.targets.T)))
        frames = max(1, CHOICES_PER_BLOCK // self.responses.live.size)
        return np.split(wanted, range(frames, len(wanted), frames))

    def _choose(self, wanted: ComplexArray) -> IntArray:
        from trtc_hw.mapping.search import kernels  # late, since it loads numba

        responses, scales = self.responses, np.sqrt(self.costs)
        radiated, headroom = self._relaxed(wanted)
        slack = headroom**3 * headroom.shape[1] / self.reward
        shuffles = np.random.default_rng(0).lognormal(size=(self.tries, slack.shape[1]))
        shuffles[0] = 1
        best, least = np.zeros(slack.shape, np.int64), np.full(len(wanted), np.inf)
        for shuffle in shuffles:
            chosen = responses.rounded(radiated, slack * shuffle, self.costs)
            errors = -wanted * scales
            kernels.descend(
                chosen,
                errors,
                responses.channels * scales,
                responses.fields * scales[:, None],
                responses.points,
                responses.state_harmonics,
                self.sweeps,
            )
            cost = np.sum(errors.real**2 + errors.imag**2, axis=1)
            better = cost < least
            best[better], least[better] = chosen[better], cost[better]
        return best

    def _relaxed(self, wanted: ComplexArray) -> tuple[ComplexArray, FloatArray]:
        """What each element would radiate with no rounding (frames x N), and its headroom."""
        from trtc_hw.mapping.search.encoder_kernels import (
            solve_frames,  # late, since it loads numba
        )

        elements, users = self.responses.channels.shape
        per_nat = 2 * elements / self.reward
        scales = np.sqrt(self.costs * per_nat)
        matrix = (self.responses.channels * scales).T
        rows = np.array([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])
        rows = np.ascontiguousarray(rows.transpose(2, 0, 1, 3)).reshape(2 * users, 2, elements)
        radiated = np.zeros((len(wanted), elements), complex)
        headroom = np.zeros(radiated.shape)
        targets = np.ascontiguousarray(wanted * scales).view(float)
        solve_frames(rows, targets, TOLERANCE_NATS * per_nat, radiated, headroom)
        return radiated, headroom
