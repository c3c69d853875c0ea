"""What each code of a codebook does in each element, and rounding to those codes."""

from dataclasses import dataclass

import numpy as np

from trtc_hw.arrays import ComplexArray, FloatArray, IntArray
from trtc_hw.mapping.model.codebook import dense_codes
from trtc_hw.mapping.model.codes import STATE_TYPE
from trtc_hw.mapping.model.harmonics import slot_phasors
from trtc_hw.mapping.search.task import Task


@dataclass(frozen=True, eq=False)
class CodeResponses:
    """The live elements' responses at unit noise.

    Element n with code c adds exactly `fields[n] @ state_harmonics[c]` at the users. To find
    candidates, that is taken as `channels[n]` times one point in the unit disc, which is exact for
    cells of two states.
    """

    codes: IntArray  # codes x slots
    state_harmonics: ComplexArray  # codes x states: the harmonic of the time spent in each state
    fields: ComplexArray  # elements x users x states
    channels: ComplexArray  # elements x users
    points: FloatArray  # (elements, or 1 if all are alike) x (real, imaginary) x codes
    live: IntArray  # the index of each of these elements in the panel
    panel_size: int

    def received(self, chosen: IntArray) -> ComplexArray:
        """frames x users, for the codes `chosen` (frames x elements)."""
        by_state = enumerate(self.state_harmonics.T)
        return np.asarray(sum(column[chosen] @ self.fields[:, :, s] for s, column in by_state))

    def states(self, chosen: IntArray) -> IntArray:
        """frames x all elements x slots. Elements that are not live rest in state 0."""
        live_states = np.take(self.codes, chosen, axis=0)
        if self.live.size == self.panel_size:
            return live_states
        states = np.zeros((len(chosen), self.panel_size, self.codes.shape[1]), STATE_TYPE)
        states[:, self.live] = live_states
        return states

    def rounded(self, radiated: ComplexArray, slack: FloatArray, costs: FloatArray) -> IntArray:
        """The codes for `radiated` (frames x elements), each element undoing the error so far.

        `costs` weighs each user's error power. Elements with the least `slack` go first.
        """
        from trtc_hw.mapping.search import kernels  # late, since it loads numba

        scales, chosen = np.sqrt(costs), np.zeros(slack.shape, np.int64)
        kernels.round_with_feedback(
            np.ascontiguousarray(radiated),
            np.argsort(slack, axis=1, kind="stable"),
            np.ascontiguousarray(slack),
            self.channels * scales,
            self.fields * scales[:, None],
            self.points,
            self.state_harmonics,
            chosen,
        )
        return chosen


def code_responses(task: Task, spacing: float) -> CodeResponses:
    """For a codebook whose harmonics lie about `spacing` peaks apart."""
    cell, live = task.cell, task.live
    codes = dense_codes(cell, task.timing, spacing).astype(STATE_TYPE)
    phasors = slot_phasors(task.timing.slots)
    harmonics = np.column_stack([(codes == state) @ phasors for state in range(cell.state_count)])
    fields = task.fields[:, live] / task.noise_rms[:, None, None]
    # A constant over the states has no harmonic.
    fields = np.ascontiguousarray((fields - fields.mean(axis=2, keepdims=True)).transpose(1, 0, 2))
    # Each element's own cell is the best rank-one fit, in phase with the nominal cell.
    own_cells = np.linalg.svd(fields, full_matrices=False)[2][:, 0]
    own_cells *= np.exp(-1j * np.angle(own_cells @ cell.transmission.conj()))[:, None]
    if np.allclose(own_cells, own_cells[0]):
        own_cells = own_cells[:1]
    points = own_cells @ harmonics.T
    peaks = np.abs(points).max(axis=1, keepdims=True) + 1e-30
    channels = np.vecdot(own_cells[:, None], fields) * peaks
    planar = np.stack([points.real / peaks, points.imag / peaks], axis=1).astype(np.float32)
    return CodeResponses(codes, harmonics, fields, channels, planar, live, len(task.asked))
