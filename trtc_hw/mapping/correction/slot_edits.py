"""Edit frames until a panel whose cells couple delivers given values from them.

Coupling acts within a slot, so a frame's harmonic is still a sum over its slots. Each round
proposes one new pattern for every slot, guided by the additive model. The coupled model then
predicts those patterns, and the best mix of old and new slots is kept. No frame ever gets worse.
"""

import math
from collections.abc import Callable

import numpy as np

from trtc_hw.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from trtc_hw.errors import InputError
from trtc_hw.mapping.model.codebook import Timing
from trtc_hw.mapping.model.codes import slot_patterns, useful_phasors

# From static patterns (patterns x elements) to what the users receive (patterns x users), in root
# watts and with leakage.
PanelModel = Callable[[IntArray], ComplexArray]

# A frame whose cost is below this is finished. A higher limit leaves errors that cost rate, and a
# lower one spends predictions on frames with nothing to gain.
NEGLIGIBLE_COST = 1e-3
# This many states are edited together. Larger blocks take more memory, and smaller ones call the
# panel's model more often.
BLOCK_ENTRIES = 2**17


def slot_values(panel_model: PanelModel, states: IntArray) -> ComplexArray:
    """What the users receive (frames x slots x users) from `states` (frames x elements x slots)."""
    frames, _, slots = states.shape
    values = np.asarray(panel_model(slot_patterns(states)))
    if values.ndim != 2 or len(values) != frames * slots or not np.isfinite(values).all():
        raise InputError("panel_model must return finite values, as patterns x users")
    return values.reshape(frames, slots, values.shape[1]).astype(complex)


class Frames:
    """Frames of one-bit cells that are being edited, and what the users receive from them."""

    def __init__(
        self, panel_model: PanelModel, fields: ComplexArray, timing: Timing, states: IntArray
    ) -> None:
        """`fields` (users x elements x 2) is the additive model, in root watts."""
        self._panel_model, self._timing = panel_model, timing
        self._flips = fields[:, :, 1] - fields[:, :, 0]
        self._phasors = useful_phasors(timing.slots)
        self.states = states.copy()
        self._values = slot_values(panel_model, states)
        self._tried = np.zeros(states.shape, bool)  # flips that were proposed and not kept

    @property
    def received(self) -> ComplexArray:
        """users x frames, in root watts."""
        return np.asarray(self._phasors @ self._values).T

    def match(self, targets: ComplexArray, costs: FloatArray, rounds: int) -> None:
        """Lower `sum(costs * abs(received - targets) ** 2)` over the users, in each frame alone."""
        scales = np.sqrt(costs)
        size = max(BLOCK_ENTRIES // math.prod(self.states.shape[1:]), 1)
        for _ in range(rounds):
            errors = (self.received - targets).T * scales
            unfinished = np.flatnonzero(_energy(errors) > NEGLIGIBLE_COST)
            for start in range(0, len(unfinished), size):
                frames = unfinished[start : start + size]
                self._edit(frames, errors[frames], scales)

    def _edit(self, frames: IntArray, errors: ComplexArray, scales: FloatArray) -> None:
        old, values = self.states[frames], self._values[frames]
        new = self._proposed(old, errors, self._tried[frames], scales)
        new_values = slot_values(self._panel_model, new)
        changes = (new_values - values) * self._phasors[:, None] * scales
        (some, cost), (most, other_cost) = (
            self._mix(old, new, errors, changes, start) for start in (False, True)
        )
        kept = np.where((other_cost < cost)[:, None], most, some)
        self.states[frames] = np.where(kept[:, None], new, old)
        self._values[frames] = np.where(kept[:, :, None], new_values, values)
        self._tried[frames] = (self._tried[frames] | (new != old)) & ~kept[:, None]

    def _proposed(
        self, states: IntArray, errors: ComplexArray, tried: BoolArray, scales: FloatArray
    ) -> IntArray:
        """Flip greedily while the additive model gains, then once in each slot not yet changed."""
        _, elements, slots = states.shape
        flips, phasors = self._flips * scales[:, None], self._phasors
        sizes = (_energy(flips.T) * abs(phasors[0]) ** 2)[:, None].astype(np.float32)
        turns = np.array([phasors.real, -phasors.imag], np.float32)
        new, errors, signs = states.copy(), errors.copy(), (2 - 4 * states).astype(np.float32)
        barred = tried | (sizes == 0)
        prices = np.where(barred | forbidden_flips(self._timing, new), np.float32(np.inf), sizes)

        def cost_changes(frames: IntArray) -> FloatArray:
            pulls = (errors[frames].conj() @ flips).astype(np.complex64).view(np.float32)
            changes = (pulls.reshape(-1, 2) @ turns).reshape(-1, elements, slots)
            changes *= signs[frames]
            changes += prices[frames]
            return changes

        def flip(frames: IntArray, element: IntArray, slot: IntArray) -> None:
            new[frames, element, slot] ^= 1
            barred[frames, element, slot] = True
            closed = barred[frames, element] | forbidden_flips(self._timing, new[frames, element])
            prices[frames, element] = np.where(closed, np.inf, sizes[element])

        frames = np.arange(len(states))
        while frames.size:
            changes = cost_changes(frames).reshape(len(frames), -1)
            best = changes.argmin(axis=1)
            gains = changes[np.arange(len(frames)), best] < 0
            frames, (element, slot) = frames[gains], np.divmod(best[gains], slots)
            step = signs[frames, element, slot] / 2 * phasors[slot]
            errors[frames] += flips.T[element] * step[:, None]
            flip(frames, element, slot)

        changes = cost_changes(np.arange(len(states)))
        for slot in range(slots):
            options = np.where(np.isfinite(prices[:, :, slot]), changes[:, :, slot], np.inf)
            is_same = np.all(new[:, :, slot] == states[:, :, slot], axis=1)
            frames = np.flatnonzero(is_same & np.isfinite(options.min(axis=1)))
            flip(frames, options[frames].argmin(axis=1), np.full(len(frames), slot))
        return new

    def _mix(
        self, old: IntArray, new: IntArray, errors: ComplexArray, changes: ComplexArray, start: bool
    ) -> tuple[BoolArray, FloatArray]:
        """Which slots (frames x slots) to take from `new`, and the cost that this leaves.

        The search changes one slot at a time. It starts from all new slots if `start`, else none.
        """
        count, slots, _ = changes.shape
        kept, errors = np.full((count, slots), start), errors + start * changes.sum(axis=1)
        sizes, refused = _energy(changes), np.zeros((count, slots), bool)
        for _ in range(2 * slots):
            signs = 1 - 2 * kept
            gains = -sizes - 2 * signs * np.vecdot(changes, errors[:, None]).real
            gains[refused] = 0
            frames = np.flatnonzero(gains.max(axis=1) > 0)
            if not frames.size:
                break
            slot = gains[frames].argmax(axis=1)
            if _has_limits(self._timing):
                mixed = kept[frames] ^ (np.arange(slots) == slot[:, None])
                states = np.where(mixed[:, None], new[frames], old[frames])
                allowed = self._timing.allows(states).all(axis=1)
                refused[frames, slot] = ~allowed
                frames, slot = frames[allowed], slot[allowed]
            errors[frames] += changes[frames, slot] * signs[frames, slot, None]
            kept[frames, slot] ^= True
        return kept, _energy(errors)


def forbidden_flips(timing: Timing, codes: IntArray) -> BoolArray:
    """Which single flips of `codes` (... x slots) would break the diodes' limits."""
    if not _has_limits(timing):
        return np.zeros(codes.shape, bool)
    return ~timing.allows(codes[..., None, :] ^ np.eye(timing.slots, dtype=np.int8))


def _has_limits(timing: Timing) -> bool:
    return timing.max_switchings is not None or timing.min_dwell_slots > 1


def _energy(values: ComplexArray) -> FloatArray:
    return np.asarray(np.vecdot(values, values).real)
