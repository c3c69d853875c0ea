"""The search for the slots and constellations that make a transfer shortest by the clock.

Mapping is slow, and timing is quick. So a rough model of the mapper ranks every choice, the most
promising one is mapped, and what that gives corrects the model.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from trtc_hw.air.packets import FILE_HEADER_BYTES, MOST_PACKETS
from trtc_hw.app.results.result import Result
from trtc_hw.app.transfer.limits import TransferLimits
from trtc_hw.app.transfer.link import Gains, Link
from trtc_hw.app.transfer.mapped import Mapped, keeps_weights, map_for, own_table, problem_with
from trtc_hw.app.transfer.plan import (
    REACHABLE_SINR,
    SINR_MARGIN,
    Choice,
    TransferPlan,
    quickest,
)
from trtc_hw.arrays import FloatArray
from trtc_hw.errors import InputError
from trtc_hw.mapping import CONSTELLATIONS
from trtc_hw.mapping.model.constellations import Names, sizes_of
from trtc_hw.mapping.search.choosing import BY_WIDTH

_MOST_MAPPINGS = 6
_WORTH_MAPPING = 1.03  # the least gain in speed that the rough model must promise
_SIMILAR_NOISE = 3.0  # A mapping also serves for this many times more or less noise.
# The rough model, from mappings of simulated panels of 16 to 256 cells.
_SIGNAL_SHARE = 0.9  # of an equal share of the whole panel's, for constellations with no peaks
_PEAK_EXPONENT = 0.8
_ROUNDING = 0.36  # the distortion, for each user and over the tiles and the square of the slots
_TWO_SLOTS = 3.5  # how much more it is when a 1-bit cell's harmonic has only two phases


def plan_transfer(
    result: Result, limits: TransferLimits, link: Link, earlier: Sequence[Mapped] = ()
) -> TransferPlan:
    """The plan that serves the most users, and then is quickest. `earlier` mappings may be kept."""
    search = _Search(result, limits, link)
    tried = [search.timed(mapped) for mapped in earlier]
    for _ in range(_MOST_MAPPINGS):
        best = _best(tried) if tried else None
        promising = search.most_promising(tried)
        if promising is None or (
            best is not None and not promising.merit.beats(best.choice.merit, _WORTH_MAPPING)
        ):
            break
        tried.append(search.mapped(promising))
        if (fair := search.fairer(tried[-1])) is not None:
            tried[-1] = _best([tried[-1], fair])
    plan = _best(tried)
    if math.isinf(plan.choice.merit.cost_s):
        raise InputError(
            "the packets that were begun are too large for these slots and constellations: resume "
            "with the first transfer's settings, or start a new one"
        )
    return plan if plan.mapped in earlier else search.finished(plan)


def check_packet_counts(plan: TransferPlan) -> None:
    for air, load in zip(plan.formats, plan.limits.loads, strict=True):
        if load.stream_bytes > (most := MOST_PACKETS * air.payload_bytes):
            raise InputError(
                f"the file of group {air.group} has {load.stream_bytes - FILE_HEADER_BYTES:,} "
                f"bytes, but {MOST_PACKETS:,} air packets carry only {most - FILE_HEADER_BYTES:,} "
                "with these settings: split it"
            )


def _best(plans: Sequence[TransferPlan]) -> TransferPlan:
    return min(plans, key=lambda plan: plan.choice.merit)


class _Search:
    def __init__(self, result: Result, limits: TransferLimits, link: Link) -> None:
        self._result, self._limits, self._link = result, limits, link
        self._timings = {slots: limits.timings(slots) for slots in limits.slot_choices()}
        self._problems = {slots: problem_with(result, slots) for slots in self._timings}
        self._objective = result.experiment.solver.objective
        # A user that not even the whole panel can reach would only take from the others.
        longest_s = max(n * each[-1][0] * each[-1][1] for n, each in self._timings.items())
        alone = self._alone_w(max(self._timings)) / link.noise_w(longest_s)
        wanted = sorted(user for load in limits.loads for user in load.users)
        self._users = np.array([k for k in wanted if alone[k] >= REACHABLE_SINR] or wanted)

    def most_promising(self, tried: Sequence[TransferPlan]) -> Choice | None:
        """By the rough model, of the choices that have not been mapped."""
        choices = (
            choice
            for slots in self._timings
            for choice in self._ladder(slots, [plan.mapped for plan in tried])
            if not any(self._is_mapped(choice, plan.mapped) for plan in tried)
        )
        return min(choices, key=lambda choice: choice.merit, default=None)

    def mapped(self, choice: Choice, coupled: bool = False) -> TransferPlan:
        problem = replace(
            self._problems[choice.slots], noise_w=self._noise_w(choice), objective=self._objective
        )
        arguments = problem, choice.slots, choice.constellations, self._users
        return self.timed(map_for(self._result, *arguments, coupled=coupled))

    def timed(self, mapped: Mapped) -> TransferPlan:
        slots, names, limits = mapped.slots, mapped.constellations, self._limits
        choice = quickest(limits, self._link, slots, names, mapped.gains, limits.timings(slots))
        return TransferPlan(choice, mapped, limits, self._result.tiles)

    def fairer(self, plan: TransferPlan) -> TransferPlan | None:
        """The highest sum of rates may starve a group, but a transfer waits for its slowest."""
        choice, users = plan.choice, self._users
        groups = plan.mapped.problem.groups[users]
        slowest = choice.sinr[users][groups == choice.slowest]
        others = choice.sinr[users][groups != choice.slowest]
        saturated = 4 * CONSTELLATIONS[choice.constellations[choice.slowest]].size
        starved = choice.sinr[users].min() < REACHABLE_SINR or (
            others.size and slowest.size and slowest.min() < min(saturated, others.min() / 4)
        )
        if not starved or self._objective != "sum" or keeps_weights(self._result):
            return None
        self._objective = "max_min"
        fair = self.mapped(choice)
        if not fair.choice.merit < choice.merit:
            self._objective = "sum"
        return fair

    def finished(self, plan: TransferPlan) -> TransferPlan:
        """With the corrections that the search does without."""
        mapped, own, calibration = plan.mapped, own_table(self._result), self._result.calibration
        if own is not None and (own.slots, own.constellations) == (
            mapped.slots,
            mapped.constellations,
        ):
            refined = self.timed(own)
            if not plan.choice.merit.beats(refined.choice.merit, _WORTH_MAPPING):
                return refined
        if calibration is None or calibration.coupled is None:
            return plan
        arguments = mapped.problem, mapped.slots, mapped.constellations, mapped.users
        return self.timed(map_for(self._result, *arguments, coupled=True))

    def _ladder(self, slots: int, tried: Sequence[Mapped]) -> Iterator[Choice]:
        """From BPSK up, each step gives the slowest group one more bit."""
        limits, widths = self._limits, [0] * len(self._limits.loads)
        # Two slots say little about more, or more about two.
        alike = [each for each in reversed(tried) if (each.slots == 2) == (slots == 2)]
        nearest = min(alike, key=lambda each: abs(math.log(each.slots / slots)), default=None)
        while True:
            names = limits.names or tuple(BY_WIDTH[width] for width in widths)
            if not limits.holds(slots, names):
                return
            gains = self._rough_gains(slots, names, nearest)
            choice = quickest(limits, self._link, slots, names, gains, self._timings[slots])
            yield choice
            widths[choice.slowest] += 1
            if limits.names or widths[choice.slowest] == len(BY_WIDTH):
                return

    def _rough_gains(self, slots: int, names: Names, like: Mapped | None) -> Gains:
        """Scaled to agree with the mapping `like`, if there is one."""
        peak = np.mean([np.abs(CONSTELLATIONS[name]).max() ** 2 for name in names])
        signal_w, users = np.zeros(len(self._link.users)), self._users
        groups = np.unique(self._result.experiment.groups[users]).size
        signal_w[users] = self._alone_w(slots)[users] * _SIGNAL_SHARE / groups
        signal_w /= peak**_PEAK_EXPONENT
        rounding = _ROUNDING * users.size / self._limits.tiles / slots**2
        if slots == 2 and self._result.cell.state_count == 2:
            rounding *= _TWO_SLOTS
        if like is None or like.slots not in self._problems:
            return Gains(signal_w, np.full(signal_w.size, rounding))
        then = self._rough_gains(like.slots, like.constellations, None)
        return Gains(
            like.gains.signal_w * signal_w / (then.signal_w + 1e-200),
            like.gains.distortion * rounding / then.distortion,
        )

    def _alone_w(self, slots: int) -> FloatArray:
        problem = self._problems[slots]
        return np.asarray((np.abs(problem.channels) @ np.sqrt(problem.power_w)) ** 2)

    def _noise_w(self, choice: Choice) -> FloatArray:
        """For the mapper, which would otherwise count a group as full before its code is."""
        return SINR_MARGIN * self._link.noise_w(choice.symbol_s)

    def _is_mapped(self, choice: Choice, mapped: Mapped) -> bool:
        ratios = np.abs(np.log(self._noise_w(choice) / mapped.problem.noise_w))
        same = (choice.slots, sizes_of(choice.constellations)) == (mapped.slots, mapped.sizes)
        return same and bool(ratios.max() < math.log(_SIMILAR_NOISE))
