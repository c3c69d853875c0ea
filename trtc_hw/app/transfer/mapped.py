"""The mapping from labels to states that a transfer uses."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from trtc_hw.app.results.result import Beams, Result
from trtc_hw.app.steps.map import mapper_arguments, with_weights_for
from trtc_hw.app.steps.solve import problem_of
from trtc_hw.app.transfer.link import Gains
from trtc_hw.app.validation import changed
from trtc_hw.arrays import ComplexArray, FloatArray, IntArray
from trtc_hw.mapping import Codes, Modulator, make_modulator
from trtc_hw.mapping.model.carried import fitted_gain, sampled_sinr
from trtc_hw.mapping.model.constellations import Names, sizes_of
from trtc_hw.problem import Problem
from trtc_hw.rates import weight_rates
from trtc_hw.solver import solve

STEPPED_FRAMES = 64


@dataclass(frozen=True, eq=False, kw_only=True)
class Mapped:
    """A modulator or a whole table, which may leave out users that nothing can reach."""

    coder: Modulator | Codes
    problem: Problem  # of all users, with the noise that the coder's rates allow for
    users: IntArray  # those that the coder was made for
    constellations: Names  # of all groups
    slots: int

    @property
    def sizes(self) -> tuple[int, ...]:
        return sizes_of(self.constellations)

    @property
    def groups(self) -> IntArray:
        """Those that the coder was made for."""
        return np.unique(self.problem.groups[self.users])

    @cached_property
    def gains(self) -> Gains:
        """A user that was left out has no signal."""
        coder = self.coder
        if isinstance(coder, Modulator):
            gains = coder.gains
        else:
            fits = map(fitted_gain, coder.symbols[self.problem.groups], coder.received)
            gains = np.array([gain for gain, _ in fits])
        signal_w = np.abs(gains) ** 2 + 1e-200
        distortion = 1 / (coder.rates.sinr + 1e-200) - self.problem.noise_w[self.users] / signal_w
        return Gains(self._for_all(signal_w), self._for_all(np.clip(distortion, 0, 1e9)))

    def encode(self, labels: IntArray) -> IntArray:
        """The states (T x tiles x slots) for `labels` (groups x T)."""
        if isinstance(self.coder, Modulator):
            return self.coder.encode(labels[self.groups])
        return np.asarray(self.coder.states[np.ravel_multi_index(tuple(labels), self.sizes)])

    def sample(self) -> Codes:
        """A few frames to step through."""
        coder = self.coder
        return coder.sample(STEPPED_FRAMES) if isinstance(coder, Modulator) else coder

    def stepped_sinr(
        self, sample: Codes, received: ComplexArray, noise_w: FloatArray
    ) -> FloatArray:
        """Each user's SINR, from what all users `received` for the frames of `sample`."""
        users = self.users
        sent = sample.symbols[np.searchsorted(self.groups, self.problem.groups[users])]
        return self._for_all(sampled_sinr(sent, received[users], noise_w[users]))

    def _for_all(self, values: FloatArray) -> FloatArray:
        everyone = np.zeros(self.problem.user_count)
        everyone[self.users] = values
        return everyone


def problem_with(result: Result, slots: int) -> Problem:
    """A cell's strongest harmonic, and so the power limit, depends on the slots."""
    codes = changed(result.experiment.codes, slots=slots)
    return problem_of(replace(result, experiment=changed(result.experiment, codes=codes)))


def keeps_weights(result: Result) -> bool:
    """Whether the user has asked for the result's weights. Otherwise they are only a start."""
    given = result.beams is not None and result.beams.given
    return given or result.experiment.codes.method == "faithful"


def map_for(
    result: Result, problem: Problem, slots: int, names: Names, users: IntArray, *, coupled: bool
) -> Mapped:
    """A modulator for these `users` of `problem`. Correcting for coupling is slow, and optional."""
    groups, numbers = np.unique(problem.groups[users], return_inverse=True)
    theirs = replace(
        problem, channels=problem.channels[users], groups=numbers, noise_w=problem.noise_w[users]
    )
    if keeps_weights(result):
        result = with_weights_for(result, slots, None)
        assert result.beams is not None
        beams = replace(result.beams, weights=result.beams.weights[:, groups])
    else:
        solved = solve(theirs)
        rates = weight_rates(theirs, solved.weights)
        beams = Beams(solved.weights, rates, False, solved.converged, solved.message)
    arguments = mapper_arguments(replace(result, problem=theirs, beams=beams), slots, users)
    arguments["constellation"] = tuple(names[group] for group in groups)
    if arguments["method"] == "pulse":  # a baseline for tables, with no modulator
        arguments["method"] = "optimised"
    if not coupled:
        arguments.pop("panel_model", None)
    coder = make_modulator(**arguments)
    return Mapped(coder=coder, problem=problem, users=users, constellations=names, slots=slots)


def own_table(result: Result) -> Mapped | None:
    """The result's own whole table, which refinement may have corrected."""
    codes = result.codes
    if codes is None or codes.static or codes.sampled or result.problem is None:
        return None
    return Mapped(
        coder=codes,
        problem=result.problem,
        users=np.arange(result.problem.user_count),
        constellations=codes.constellations,
        slots=codes.states.shape[2],
    )
