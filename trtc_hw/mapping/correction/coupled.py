"""Correct codes for a panel whose cells couple. docs/coupling.md describes the method.

The mapper designs codes for `fields` (users x elements x 2, in root watts), the sum over cells
that is closest to the panel. The functions here then edit those codes under a `PanelModel`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from trtc_hw.arrays import ComplexArray, FloatArray, IntArray
from trtc_hw.errors import InputError
from trtc_hw.mapping.correction.slot_edits import Frames, PanelModel, forbidden_flips, slot_values
from trtc_hw.mapping.model.codebook import Timing
from trtc_hw.mapping.model.codes import (
    Codes,
    asked_powers,
    gain_error,
    objective_rate,
    predict,
    useful_phasors,
    with_states,
)
from trtc_hw.problem import Problem
from trtc_hw.rates import lowest_in_groups, rates_of_sinr

__all__ = ["FrameCorrector", "PanelModel", "check_model", "correct_codes", "received_from"]

# Each frame of a modulator is matched this often. Fewer rounds leave more of the coupling's error,
# and each further one predicts the slots of every unfinished frame again.
ROUNDS = 2
# The users' gains are chosen on this many frames. With far fewer the choice follows chance, and
# more take longer, since they are corrected once for each scale.
SAMPLE_FRAMES = 48
# These multiples of the gains that the panel gives without correction are tried, and the best is
# kept. Edits cannot reach much higher gains, and much lower ones waste signal.
SCALES = (1.0, 1.05, 1.1, 0.94, 0.85)
# These multiples of the asked gains are tried in turn, until the panel can follow one. Wider steps
# give up more signal than is needed, and finer ones take more tries.
FAITHFUL_SCALES = (1.0, 0.93, 0.85, 0.75, 0.6)
# The gain error may be -30 dB, as in faithful.py, or this many times what it was without coupling.
# Tighter limits force a lower scale, for an accuracy that the codes may never have had.
FAITHFUL_ERROR, FAITHFUL_GROWTH = 1e-3, 2
# An error as strong as a user's asked signal costs this much, so `NEGLIGIBLE_COST` finishes a frame
# at -50 dB. A much lower cost would finish frames before they meet `FAITHFUL_ERROR`.
FAITHFUL_COST = 100
# In each pass, a user's gain is scaled by this power of its group's lowest SINR over its own. At
# 0.5 it would aim to fall to the weakest at once, and at 0 it would free nothing for that user.
YIELD_EXPONENT = 0.25
# How far each pass over a table aims above the present gains, in units of 1 / SINR. At 1, a lower
# cost means a higher rate (the weighted-MMSE bound); aiming higher at first escapes local optima.
TARGET_GAIN_BOOSTS = (3.0, 2.7, 2.4, 2.0, 1.7, 1.3, 1.0, 1.0)
# Each pass matches the frames this often before it aims anew. With fewer rounds the frames lag
# behind their targets, and with more, `WORK` allows fewer passes.
ROUNDS_PER_PASS = 4
# A small table gets this many tabu steps in each pass. Few steps cannot leave a local optimum, and
# with many, fewer tables fit in `WORK` and get the search at all.
TABU_STEPS = 30
# A static pattern gets at most this many tabu steps, from at most this many starts. Fewer miss the
# best pattern more often, and each step predicts every single flip.
STATIC_STEPS, STATIC_STARTS = 100, 16
# Near a measured pattern, the search takes one step for this many elements. More steps would leave
# the patterns for which the offsets hold, and fewer would correct less.
NEAR_ELEMENTS_PER_STEP = 4
# Where `WORK` would allow hardly any steps, there is still one for this many elements, up to
# `STATIC_STEPS`. With fewer, a large panel would stay nearly uncorrected.
MOST_ELEMENTS_PER_STEP = 8
# A flip may not be undone for about this many steps. With a shorter bar the search falls back into
# the optimum that it left, and a much longer one bars most of the good moves.
TENURE = 6
# One stage of a search may spend about this many predictions x elements^2. More lets large panels
# have the passes and starts of small ones, and takes longer in proportion.
WORK = 2**27


def received_from(panel_model: PanelModel, states: IntArray) -> ComplexArray:
    """users x frames: the +1 harmonic of a table, or the carrier of static patterns."""
    return np.asarray(useful_phasors(states.shape[2]) @ slot_values(panel_model, states)).T


@dataclass(frozen=True, eq=False)
class FrameCorrector:
    """Edits any frame so that each user gets `factors` times what the additive model predicts."""

    panel_model: PanelModel
    fields: ComplexArray
    timing: Timing
    factors: ComplexArray  # users; the same for all frames, so that each user's gain is fixed
    costs: FloatArray  # users: the weight of each user's squared error, in 1 / W

    @classmethod
    def fit(
        cls,
        problem: Problem,
        sample: Codes,
        panel_model: PanelModel,
        fields: ComplexArray,
        timing: Timing,
    ) -> "FrameCorrector":
        """Choose the factors that serve the frames of `sample` best.

        If `sample` has `asked_gains`, all users get one real factor, which scales those gains.
        """
        check_model(problem, panel_model, fields)
        chosen = np.random.default_rng(0).permutation(len(sample.states))[:SAMPLE_FRAMES]
        states, symbols = sample.states[chosen], sample.symbols[:, chosen]
        designed = predict(fields, states)
        powers = np.mean(np.abs(designed) ** 2, axis=1) + 1e-300
        if (asked := sample.asked_gains) is not None:
            errors = []
            costs = _faithful_costs(asked)
            options = [
                cls(panel_model, fields, timing, np.full(len(fields), scale, complex), costs)
                for scale in FAITHFUL_SCALES
            ]
            allowed = max(FAITHFUL_ERROR, FAITHFUL_GROWTH * gain_error(designed, symbols, asked))
            for option in options:
                received = option.correct(states)[1] / option.factors[:, None]
                errors.append(gain_error(received, symbols, asked))
                if errors[-1] <= allowed:
                    break
            return options[int(np.argmin(errors))]

        sinr = _gains_and_sinr(problem, designed, symbols)[1]
        ratios = np.vecdot(designed, received_from(panel_model, states)) / (len(chosen) * powers)
        level = np.average(np.abs(ratios), weights=sinr + 1e-300)
        factors, costs = level * np.exp(1j * np.angle(ratios)), _costs(problem, powers, sinr)

        def rate(option: "FrameCorrector") -> float:
            sinr = _gains_and_sinr(problem, option.correct(states)[1], symbols)[1]
            by_group = rates_of_sinr(sinr, problem.groups).group
            return float(by_group.min() if problem.objective == "max_min" else by_group.sum())

        return max((cls(panel_model, fields, timing, s * factors, costs) for s in SCALES), key=rate)

    def correct(self, states: IntArray, rounds: int = ROUNDS) -> tuple[IntArray, ComplexArray]:
        """The edited `states` (frames x elements x slots), and what users get (users x frames)."""
        with threadpool_limits(1):  # the matrices are small, and threads would only wait
            frames = Frames(self.panel_model, self.fields, self.timing, states)
            frames.match(self.factors[:, None] * predict(self.fields, states), self.costs, rounds)
        return frames.states, frames.received


def correct_codes(
    problem: Problem,
    codes: Codes,
    panel_model: PanelModel,
    fields: ComplexArray,
    timing: Timing | None,
    offsets: ComplexArray | None = None,
) -> Codes:
    """`codes`, edited for the best rate under `panel_model`, and as that model predicts them.

    Static codes have no `timing`. `offsets` (users x frames) is what was measured minus the
    model's prediction, and the result's `received` includes it. Offsets hold only near the table
    that was measured, so with them the search stays close to it.
    """
    check_model(problem, panel_model, fields)
    near = offsets is not None
    known = np.zeros(codes.received.shape, complex) if offsets is None else offsets
    with threadpool_limits(1):
        if timing is None:
            states = _best_patterns(problem, codes.states, panel_model, known, near)
            return with_states(problem, codes, states, received_from(panel_model, states) + known)
        received = received_from(panel_model, codes.states) + known
        best = start = with_states(problem, codes, codes.states, received)
        if not near:
            corrector = FrameCorrector.fit(problem, codes, panel_model, fields, timing)
            if codes.asked_gains is not None:
                codes = replace(codes, asked_gains=codes.asked_gains * corrector.factors[:, None])
            start = with_states(problem, codes, *corrector.correct(codes.states))
            best = _better(problem, best, start)
        for states, received in _passes(problem, start, panel_model, fields, timing, known, near):
            best = _better(problem, best, with_states(problem, codes, states, received))
    return best


def check_model(problem: Problem, panel_model: PanelModel, fields: ComplexArray) -> None:
    """Raise `InputError` unless `panel_model` suits the problem and its cells."""
    if fields.shape[2] != 2:
        raise InputError(f"panel_model needs cells with 2 states, not {fields.shape[2]}")
    if not callable(panel_model):
        raise InputError(f"panel_model must be a function of patterns, not {panel_model!r}")
    users = slot_values(panel_model, np.zeros((1, problem.element_count, 1), int)).shape[2]
    if users != problem.user_count:
        raise InputError(f"panel_model gives {users} users, but there are {problem.user_count}")


def _better(problem: Problem, first: Codes, second: Codes) -> Codes:
    if first.gain_error_db is not None and second.gain_error_db is not None:
        return second if second.gain_error_db < first.gain_error_db else first
    return max(first, second, key=lambda codes: objective_rate(problem, codes))


def _gains_and_sinr(
    problem: Problem, received: ComplexArray, symbols: ComplexArray
) -> tuple[ComplexArray, FloatArray]:
    wanted = symbols[problem.groups]
    gains = np.vecdot(wanted, received) / np.vecdot(wanted, wanted)
    unwanted_w = np.mean(np.abs(received - gains[:, None] * wanted) ** 2, axis=1)
    return gains, np.abs(gains) ** 2 / (problem.noise_w + unwanted_w)


def _group_sinr(problem: Problem, sinr: FloatArray) -> FloatArray:
    """For each user, the SINR that sets its group's rate."""
    return np.asarray(lowest_in_groups(sinr, problem.groups)[problem.groups] + 1e-30)


def _costs(problem: Problem, signal_w: FloatArray, sinr: FloatArray) -> FloatArray:
    """The nats that each watt of a user's error would cost, were it its group's weakest."""
    lowest = _group_sinr(problem, sinr)
    return np.asarray(lowest**2 / (1 + lowest) / (signal_w + 1e-300))


def _faithful_costs(asked_gains: ComplexArray) -> FloatArray:
    """Each user's error counts against its own power, as in `gain_error`."""
    return np.asarray(FAITHFUL_COST / asked_powers(asked_gains))


def _passes(
    problem: Problem,
    codes: Codes,
    panel_model: PanelModel,
    fields: ComplexArray,
    timing: Timing,
    known: ComplexArray,
    near: bool,
) -> Iterator[tuple[IntArray, ComplexArray]]:
    """The table and what it delivers after each pass, for as many passes as `WORK` allows."""
    count, elements, slots = codes.states.shape
    predictions = WORK // (count * elements**2)  # for each frame
    passes = min(predictions // (ROUNDS_PER_PASS * slots), len(TARGET_GAIN_BOOSTS))
    boosts = TARGET_GAIN_BOOSTS[-2:] if near else TARGET_GAIN_BOOSTS[-max(passes, 1) :]
    is_small = not near and predictions >= len(boosts) * elements * (slots + TABU_STEPS)
    frames = Frames(panel_model, fields, timing, codes.states)
    for boost in boosts:
        targets, costs = _aim(problem, codes, frames.received + known, boost)
        frames.match(targets - known, costs, ROUNDS_PER_PASS if passes else 1)
        if is_small:
            cost = _distance_to(targets - known, costs)
            states = _tabu_search(panel_model, frames.states, cost, TABU_STEPS, timing)[0]
            frames = Frames(panel_model, fields, timing, states)
        yield frames.states.copy(), frames.received + known


def _aim(
    problem: Problem, codes: Codes, received: ComplexArray, boost: float
) -> tuple[ComplexArray, FloatArray]:
    """The targets (users x frames) and the costs of the next pass."""
    if codes.asked_gains is not None:
        return codes.asked_gains @ codes.symbols, _faithful_costs(codes.asked_gains)
    gains, sinr = _gains_and_sinr(problem, received, codes.symbols)
    lowest = _group_sinr(problem, sinr)
    # A user above its group's weakest gives up some gain, which frees the cells for that one.
    aimed = (
        gains * (lowest / (sinr + 1e-30)) ** YIELD_EXPONENT * (1 + boost / np.maximum(lowest, 1))
    )
    return aimed[:, None] * codes.symbols[problem.groups], _costs(problem, np.abs(gains) ** 2, sinr)


# From what users receive (frames x options x users) to a cost (frames x options).
_Cost = Callable[[ComplexArray], FloatArray]


def _distance_to(targets: ComplexArray, costs: FloatArray) -> _Cost:
    return lambda received: np.abs(received - targets.T[:, None]) ** 2 @ costs


def _best_patterns(
    problem: Problem, states: IntArray, panel_model: PanelModel, known: ComplexArray, near: bool
) -> IntArray:
    """For each group, the pattern (groups x elements x 1) with the best SNR of its weakest user."""
    groups, elements, _ = states.shape
    allowed = WORK // (groups * elements**3)
    steps = (
        max(2, elements // NEAR_ELEMENTS_PER_STEP)
        if near
        else min(STATIC_STEPS, max(allowed, elements // MOST_ELEMENTS_PER_STEP))
    )
    count = 1 if near else min(max(allowed // steps, 1), STATIC_STARTS)
    # The first start is the given pattern, and the others differ from it more and more.
    changed = np.random.default_rng(0).random((count, *states.shape))
    starts = states ^ (changed < np.linspace(0, 0.5, count)[:, None, None, None])
    group = np.tile(np.arange(groups), count)
    members = (problem.groups == group[:, None])[:, None]

    def cost(received: ComplexArray) -> FloatArray:
        snr = np.abs(received + known.T[group, None]) ** 2 / problem.noise_w
        return np.asarray(-np.where(members, snr, np.inf).min(axis=2))

    found, costs = _tabu_search(panel_model, starts.reshape(-1, elements, 1), cost, steps, None)
    best = costs.reshape(count, groups).argmin(axis=0)
    return np.asarray(found.reshape(starts.shape)[best, np.arange(groups)])


def _tabu_search(
    panel_model: PanelModel, start: IntArray, cost: _Cost, steps: int, timing: Timing | None
) -> tuple[IntArray, FloatArray]:
    """The best states that each frame passes through, and their costs.

    Each step takes the single flip with the lowest predicted cost, even if that is a loss. The
    flip may not be undone for a few steps.
    """
    count, elements, slots = start.shape
    states, each, phasors = start.copy(), np.arange(count), useful_phasors(slots)

    def neighbours(patterns: IntArray) -> ComplexArray:
        return slot_values(panel_model, patterns[:, :, None] ^ np.eye(elements, dtype=np.int8))

    values = slot_values(panel_model, states)
    flipped = np.stack([neighbours(states[:, :, slot]) for slot in range(slots)], axis=2)
    best, least = states.copy(), cost((phasors @ values)[:, None])[:, 0]
    free_at = np.zeros(states.shape, int)
    for step in range(steps):
        changes = (flipped - values[:, None]) * phasors[:, None]
        costs = cost((phasors @ values)[:, None] + changes.reshape(count, elements * slots, -1))
        costs[(free_at.reshape(count, -1) > step) & (costs >= least[:, None])] = np.inf
        if timing is not None:
            costs[forbidden_flips(timing, states).reshape(count, -1)] = np.inf
        frame = each[np.isfinite(costs.min(axis=1))]
        if not frame.size:
            break
        element, slot = np.divmod(costs[frame].argmin(axis=1), slots)
        states[frame, element, slot] ^= 1
        values[frame, slot] = flipped[frame, element, slot]
        flipped[frame, :, slot] = neighbours(states[frame, :, slot])
        free_at[frame, element, slot] = step + min(TENURE, elements * slots // 3) + step % 3
        gained = costs.min(axis=1) < least
        best[gained], least[gained] = states[gained], costs.min(axis=1)[gained]
    return best, least
