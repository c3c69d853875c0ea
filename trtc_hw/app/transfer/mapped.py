"""The mapping from labels to states that a transfer uses, chosen to serve the most users."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from trtc_hw.app.results.result import Result
from trtc_hw.app.results.table_plan import TablePlan
from trtc_hw.app.steps.map import mapper_arguments, with_weights_for
from trtc_hw.app.steps.solve import problem_of
from trtc_hw.arrays import ComplexArray, FloatArray, IntArray
from trtc_hw.mapping import Codes, Modulator, make_modulator
from trtc_hw.mapping.model.carried import fitted_gain, sampled_sinr
from trtc_hw.mapping.model.constellations import AUTO, Names, constellation_names, is_auto, sizes_of
from trtc_hw.problem import Problem
from trtc_hw.solver import solve

STEPPED_FRAMES = 64
MOST_PERIODS = 4  # in a symbol
EASY_SINR = 4.0  # below this, other weights are tried, and then more periods in a symbol
_SERVED_SINR = 2.0  # in reach, with some margin


@dataclass(frozen=True, eq=False, kw_only=True)
class Mapped:
    """A modulator or a whole table, which may leave out users that nothing can reach."""

    coder: Modulator | Codes
    problem: Problem  # of all users, with the noise that the coder's rates allow for
    users: IntArray  # those that the coder was made for
    constellations: Names  # of all groups
    slots: int
    measured: Codes | None = None  # frames that the result has stepped through, with its readings

    @property
    def sizes(self) -> tuple[int, ...]:
        return sizes_of(self.constellations)

    @property
    def groups(self) -> IntArray:
        """Those that the coder was made for."""
        return np.unique(self.problem.groups[self.users])

    @cached_property
    def signal_w(self) -> FloatArray:
        """At each user."""
        if isinstance(self.coder, Modulator):
            return self._for_all(np.abs(self.coder.gains) ** 2)
        fits = map(fitted_gain, self.coder.symbols[self.problem.groups], self.coder.received)
        return np.abs([gain for gain, _ in fits]) ** 2

    def sinr(self, noise_w: FloatArray) -> FloatArray:
        """Each user's SINR with this noise. It is 0 for a user that was left out."""
        sinr, more_w = self._for_all(self.coder.rates.sinr), noise_w - self.problem.noise_w
        # Rounding can make the ratio negative for a user that gets no signal at all.
        return np.asarray(np.maximum(sinr / (1 + sinr * more_w / (self.signal_w + 1e-300)), 0))

    def encode(self, labels: IntArray) -> IntArray:
        """The states (T x tiles x slots) for `labels` (groups x T)."""
        if isinstance(self.coder, Modulator):
            return self.coder.encode(labels[self.groups])
        return np.asarray(self.coder.states[np.ravel_multi_index(tuple(labels), self.sizes)])

    def sample(self) -> Codes:
        """A few frames to step through."""
        coder = self.coder
        return coder.sample(STEPPED_FRAMES) if isinstance(coder, Modulator) else coder

    def stepped_sinr(self, sample: Codes, received: ComplexArray, periods: int) -> FloatArray:
        """Each user's SINR, from what all users `received` for the frames of `sample`."""
        users, problem = self.users, self.problem
        sent = sample.symbols[np.searchsorted(self.groups, problem.groups[users])]
        return self._for_all(sampled_sinr(sent, received[users], problem.noise_w[users] / periods))

    def _for_all(self, values: FloatArray) -> FloatArray:
        everyone = np.zeros(self.problem.user_count)
        everyone[self.users] = values
        return everyone


def map_for_most_users(
    result: Result, table: TablePlan, constellation: str | Names, live_noise_w: FloatArray | None
) -> Mapped:
    """The highest sum of rates may starve a group, but every group has a file to get.

    `live_noise_w` is the noise that a test burst showed, in place of the result's.
    """
    own = result.codes
    if own is not None and (own.static or own.states.shape[2] != table.slots):
        own = None
    weighted = with_weights_for(result, table.slots, constellation)
    problem, beams = problem_of(weighted), weighted.beams
    assert beams is not None
    if live_noise_w is not None:
        problem, own = replace(problem, noise_w=live_noise_w), None
    wanted, everyone = constellation, np.arange(problem.user_count)
    if is_auto(wanted) and own is not None and is_auto(result.experiment.codes.constellation):
        fits = table.sampled or math.prod(sizes_of(own.constellations)) <= table.frames
        wanted = own.constellations if fits else AUTO  # that choice has been made already
    best = _modulated(weighted, table, wanted, problem, everyone, beams.weights)
    if own is not None and own.constellations == best.constellations:
        # The result's own whole table may have been corrected by refinement.
        best = replace(best, coder=best.coder if own.sampled else own)
        if result.measurement is not None:
            best = replace(best, measured=replace(own, received=result.measurement.received))

    least_noise_w = problem.noise_w / MOST_PERIODS

    def served(mapped: Mapped) -> tuple[int, int]:
        """How many users are served at all, and how many with one period."""
        easily = mapped.sinr(problem.noise_w) >= EASY_SINR
        return int(np.sum(mapped.sinr(least_noise_w) >= _SERVED_SINR)), int(easily.sum())

    # A user that not even the whole panel can reach would hold all the others down to its rate.
    most_sinr = (np.abs(problem.channels) @ np.sqrt(problem.power_w)) ** 2 / least_noise_w
    in_reach = np.flatnonzero(most_sinr >= _SERVED_SINR)
    if min(served(best)) == problem.user_count or beams.given or not in_reach.size:
        return best
    fair = replace(problem, objective="max_min")
    weights = solve(_of_users(fair, in_reach)).weights
    return max(
        best, _modulated(weighted, table, constellation, fair, in_reach, weights), key=served
    )


def _modulated(
    result: Result,
    table: TablePlan,
    constellation: str | Names,
    problem: Problem,
    users: IntArray,
    weights: ComplexArray,
) -> Mapped:
    """A modulator for these `users` of `problem`, with `weights` for their groups."""
    auto, groups = is_auto(constellation), np.unique(problem.groups[users])
    names = np.array(
        constellation_names("bpsk" if auto else constellation, problem.group_count), dtype=object
    )
    arguments = mapper_arguments(result, table.slots, users)
    arguments.update(problem=_of_users(problem, users), weights=weights)
    arguments["constellation"] = AUTO if auto else tuple(names[groups])
    if arguments["method"] == "pulse":  # a baseline for tables, with no modulator
        arguments["method"] = "optimised"
    # The labels of a group that is left out still take their share of a whole table.
    most_frames = table.frames // math.prod(sizes_of(tuple(np.delete(names, groups))))
    modulator = make_modulator(**arguments, max_frames=None if table.sampled else most_frames)
    names[groups] = modulator.constellations
    return Mapped(
        coder=modulator,
        problem=problem,
        users=users,
        constellations=tuple(names),
        slots=table.slots,
    )


def _of_users(problem: Problem, users: IntArray) -> Problem:
    groups = np.unique(problem.groups[users], return_inverse=True)[1]
    return replace(
        problem, channels=problem.channels[users], groups=groups, noise_w=problem.noise_w[users]
    )
