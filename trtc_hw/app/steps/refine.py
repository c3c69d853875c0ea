"""Refinement: correcting a measured table for what the calibration's model missed."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from trtc_hw.arrays import ComplexArray, FloatArray
from trtc_hw.calibration.acquire.stepped import SlotReadings
from trtc_hw.mapping import Codes, harmonic, objective_rate, rates_of
from trtc_hw.problem import Problem
from trtc_hw.rates import Rates

# Refinement goes on while the measured rate is this far short of the first prediction, and while
# a corrected table promises this much more.
WORTHWHILE_SHARE = 0.01
# A corrected table replaces another only if it measures better by this many standard errors.
CLEAR_ERRORS = 2.5
_NOISE_DRAWS = 16


@dataclass(frozen=True, eq=False)
class Trial:
    """A table as it was measured. `codes` holds the calibration's own prediction for it."""

    problem: Problem
    codes: Codes
    stepped: SlotReadings
    scale: FloatArray  # users: from a reading to root watts

    @cached_property
    def slot_values(self) -> ComplexArray:
        """Users x frames x slots, in root watts."""
        values = (self.stepped.values * self.scale).T
        return values.reshape(len(values), len(self.codes.states), -1)

    @cached_property
    def received(self) -> ComplexArray:
        """Users x frames: the +1 harmonic, or the carrier of static codes."""
        return self.slot_values[:, :, 0] if self.codes.static else harmonic(self.slot_values)

    @cached_property
    def rates(self) -> Rates:
        return rates_of(self.problem, self.codes, self.received)

    @cached_property
    def merit(self) -> float:
        return _merit(self.problem, self.codes, self.received)

    def merit_std(self) -> float:
        """The standard error of `merit`, from the readings' noise drawn anew."""
        received, rng = self.received, np.random.default_rng(0)
        std = self.stepped.noise_std * self.scale / np.sqrt(2 * self.codes.states.shape[2])
        noise = rng.normal(size=(_NOISE_DRAWS, *received.shape, 2)) @ [1, 1j] * std[:, None]
        return float(
            np.std([_merit(self.problem, self.codes, received + draw) for draw in noise], ddof=1)
        )

    def at_level_of(self, later: "Trial") -> "Trial":
        """This trial at a later one's gain, so that gain drift cannot decide between them."""
        then, now = self.stepped, later.stepped
        drifted = np.abs(now.level - then.level) > 3 * np.hypot(then.level_std, now.level_std)
        gain = np.where(drifted, now.level / (then.level + 1e-300), 1)
        return replace(self, scale=later.scale * gain)


def refine(
    first: Trial,
    rounds: int,
    correct: Callable[[Codes, ComplexArray], Codes],
    measure: Callable[[Codes], Trial],
) -> list[Trial]:
    """Every table measured, `first` included. `correct` retunes a table for given offsets."""
    problem, trials = first.problem, [first]
    for _ in range(rounds):
        latest = trials[-1]
        if latest.merit >= (1 - WORTHWHILE_SHARE) * _merit(
            problem, first.codes, first.codes.received
        ):
            break
        predicted = latest.codes.received
        # A user's common phase moves with the cables and costs no rate, so it is no offset.
        turn = np.angle(np.sum(latest.received * predicted.conj(), axis=1, keepdims=True))
        offsets = latest.received * np.exp(-1j * turn) - predicted
        corrected = correct(latest.codes, offsets)
        if _merit(problem, corrected, corrected.received) <= (1 + WORTHWHILE_SHARE) * latest.merit:
            break
        # The prediction stays the calibration's alone, so that a reading can still contradict it.
        model = corrected.received - offsets
        rates = rates_of(problem, corrected, model)
        trials.append(measure(replace(corrected, received=model, rates=rates)))
    return [trial.at_level_of(trials[-1]) for trial in trials]


def best_trial(trials: list[Trial]) -> Trial:
    """The first table, unless a later one is better beyond the noise; then the best of those."""
    first, *later = trials
    better = [
        trial
        for trial in later
        if trial.merit > first.merit
        and trial.merit - first.merit
        > CLEAR_ERRORS * np.hypot(first.merit_std(), trial.merit_std())
    ]
    return max(better, key=lambda trial: trial.merit, default=first)


def _merit(problem: Problem, codes: Codes, received: ComplexArray) -> float:
    """What the codes were made to maximise, in bits, if users get `received` from them."""
    error_db = replace(codes, received=received).gain_error_db
    if error_db is not None:  # Faithful codes aim at given gains, whatever rate those have.
        return float(np.log2(1 + 10 ** (-error_db / 10)))
    return objective_rate(problem, codes, rates_of(problem, codes, received))
