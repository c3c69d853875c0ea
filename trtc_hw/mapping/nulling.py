"""One static pattern with the most power at some users, and the least at others."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from trtc_hw.arrays import ComplexArray, FloatArray, IntArray
from trtc_hw.mapping.model.polygons import largest_sum

NULL_WORTH = 0.25  # A dB more of depth is worth this many dB at the wanted users.
# Of a random pattern's power. A deeper null is taken only if it is nearly free: on 64 cells, the
# last few dB cost the beam a third of all that it loses.
_DEEP_ENOUGH = 1e-3
_STARTS = 12
_MOST_PAIRED = 256  # changes of one tile that are tried in pairs: the cheapest
_MOST_ALIGNMENTS = 30
_CORRECTED, _CORRECTIONS = 4, 6  # patterns that are held against an exact model, and how often

Predict = Callable[[IntArray], ComplexArray]  # patterns x tiles to patterns x users


def serve_and_null(
    responses: ComplexArray,
    leakage: ComplexArray,
    wanted: int,
    error_power: FloatArray,
    predict: Predict | None = None,
) -> IntArray:
    """Each tile's state. The first `wanted` users are served, and the others are nulled.

    `responses` is users x tiles x states, as in a calibration. The pattern is a local optimum of
    the wanted users' mean level in dB, less `NULL_WORTH` times the nulls' level. Each level is
    relative to that user's under random patterns, so no absolute scale is needed. A null counts
    for little beyond 30 dB, or beyond its `error_power`, that of a prediction. If the sum over
    tiles only approximates a better model, `predict` is that model.
    """
    scale = np.sqrt(np.maximum(random_power(responses, leakage), 1e-300))
    floors = np.maximum(error_power / scale**2, _DEEP_ENOUGH)[wanted:]
    search = _Search(responses / scale[:, None, None], leakage / scale, wanted, floors)
    starts = search.starts()
    # The best start stays in the running, since a null may cost more than it is worth.
    drafts = [max(starts, key=search.score), *map(search.nulled, starts)]
    found = sorted(map(search.polished, drafts), key=search.score, reverse=True)
    if predict is None:
        return found[0]
    # Many starts end alike, and a pattern that the sum ranks lower may be the model's best.
    different = list({states.tobytes(): states for states in found}.values())
    tried = [
        each
        for states in different[:_CORRECTED]
        for each in search.corrected(states, lambda patterns: predict(patterns) / scale)
    ]
    return max(tried, key=lambda each: each[0])[1]


def random_power(responses: ComplexArray, leakage: ComplexArray) -> FloatArray:
    """Each user's mean power over all patterns."""
    return np.asarray(
        np.abs(leakage + responses.mean(axis=2).sum(axis=1)) ** 2
        + responses.var(axis=2).sum(axis=1)
    )


@dataclass(frozen=True, eq=False)
class _Search:
    responses: ComplexArray
    leakage: ComplexArray
    wanted: int
    floors: FloatArray  # one for each null

    def fields(self, states: IntArray) -> ComplexArray:
        return np.asarray(self.leakage + self._chosen(states).sum(axis=1))

    def score(self, states: IntArray) -> float:
        return float(self._value(self.fields(states)))

    def starts(self) -> list[IntArray]:
        """Patterns that serve the wanted users alone, at different phases."""
        rng = np.random.default_rng(0)
        _, tile_count, state_count = self.responses.shape
        starts = list(rng.integers(state_count, size=(_STARTS, tile_count)))
        if not self.wanted:
            return starts
        best = largest_sum(self.responses[0], self.leakage[0])
        return [self._aligned(states) for states in (best, *starts[1:])]

    def nulled(self, states: IntArray) -> IntArray:
        """Raise the price of power at the nulls slowly, so that the cheapest tiles change first."""
        tile_count = len(states)
        for price in np.geomspace(0.1 / tile_count, tile_count, 12 if self.floors.size else 0):
            states = self._climbed(states, partial(self._value, price=price))
        return states

    def polished(self, states: IntArray) -> IntArray:
        """Change tiles singly and in pairs. Pairs reach far below the field of one tile."""
        while True:
            states = self._climbed(states, self._value)
            paired = self._best_pair(states)
            if self.score(paired) <= self.score(states) + 1e-9:
                return states
            states = paired

    def corrected(self, states: IntArray, predict: Predict) -> list[tuple[float, IntArray]]:
        """Patterns with their exact scores. Each is polished on the model's slopes at the last."""
        users, tile_count, state_count = self.responses.shape
        tiles, others = np.divmod(np.arange(tile_count * state_count), state_count)
        tried: list[tuple[float, IntArray]] = []
        while len(tried) < _CORRECTIONS and not any((states == old).all() for _, old in tried):
            nearby = np.tile(states, (len(tiles), 1))
            nearby[np.arange(len(tiles)), tiles] = others
            values = predict(nearby).T.reshape(users, tile_count, state_count)
            fields = values[:, 0, states[0]]
            tried.append((float(self._value(fields)), states))
            local = replace(self, responses=values - fields[:, None, None], leakage=fields)
            states = local.polished(states)
        return tried

    def _value(self, fields: ComplexArray, price: float | None = None) -> FloatArray:
        """The objective for fields (users x ...). With a `price`, the nulls' power costs that."""
        power = fields.real**2 + fields.imag**2
        value = np.log(power[: self.wanted] + 1e-30).sum(axis=0) / max(self.wanted, 1)
        if not self.floors.size:
            return np.asarray(value)
        unwanted = power[self.wanted :].mean(axis=0)
        if price is None:
            return np.asarray(value - NULL_WORTH * np.log(unwanted + self.floors.mean()))
        return np.asarray(value - price * unwanted)

    def _chosen(self, states: IntArray) -> ComplexArray:
        return self.responses[:, np.arange(len(states)), states]

    def _changes(self, states: IntArray) -> ComplexArray:
        return np.asarray(self.responses - self._chosen(states)[:, :, None])

    def _aligned(self, states: IntArray) -> IntArray:
        """Move all tiles at once along the gradient, which is quick on a large panel."""
        slopes = np.zeros(self.wanted, complex)
        for step in range(_MOST_ALIGNMENTS):
            fields = self.fields(states)[: self.wanted]
            # Averaged, or the users would take turns at being served.
            slopes += fields.conj() / np.abs(fields + 1e-30) ** (2 if step else 1) * (step + 1)
            states = np.tensordot(slopes, self.responses[: self.wanted], 1).real.argmax(axis=1)
        return states

    def _climbed(self, states: IntArray, value: Callable[[ComplexArray], FloatArray]) -> IntArray:
        states, fields, changes = states.copy(), self.fields(states), self._changes(states)
        while True:
            values = value(fields[:, None, None] + changes)
            tile, state = np.unravel_index(values.argmax(), values.shape)
            if not values[tile, state] > values[tile, states[tile]] + 1e-12:
                return states
            step = changes[:, tile, state].copy()
            states[tile], fields = state, fields + step
            changes[:, tile] -= step[:, None]

    def _best_pair(self, states: IntArray) -> IntArray:
        fields, changes = self.fields(states), self._changes(states)
        tiles, others = np.nonzero(states[:, None] != np.arange(changes.shape[2]))
        steps = changes[:, tiles, others]
        most = min(_MOST_PAIRED, int(np.sqrt(2**21 / len(fields))))  # to bound the memory
        kept = np.argsort(-self._value(fields[:, None] + steps, price=0), kind="stable")[:most]
        tiles, others, steps = tiles[kept], others[kept], steps[:, kept]
        values = self._value((fields[:, None] + steps)[:, :, None] + steps[:, None])
        values[tiles[:, None] == tiles] = -np.inf
        pair = list(np.unravel_index(values.argmax(), values.shape))
        paired = states.copy()
        paired[tiles[pair]] = others[pair]
        return paired
