"""What a controller allows of a table's slots, frames and slot time, and a run's choice of them.

A transfer is planned within the same limits. They need no channels, so a table that cannot fit is
refused before any reading.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from trtc_hw.app.bench.experiment import CodeSettings
from trtc_hw.app.results.result import Result
from trtc_hw.boards import LINES_PER_CHAIN, board_limits
from trtc_hw.devices import SurfaceCapabilities
from trtc_hw.errors import InputError
from trtc_hw.mapping import (
    AUTO,
    CONSTELLATIONS,
    check_table_size,
    constellation_names,
    frames_that_fit,
)

DEFAULT_SLOTS = 16
FEWEST_SLOTS = 3  # With two, the harmonic of a 1-bit cell has only two phases.
DEFAULT_SLOT_S = 100e-6
MOST_TABLE_POINTS = 16
DEFAULT_SAMPLE = 128  # frames
SMALLEST_SAMPLE = 64  # Fewer frames give too rough an estimate of the rate.
# A table of this many frames holds those of the shortest air packet, whatever the constellations.
FRAMES_FOR_ANY_BURST = 128
SAMPLES_PER_SLOT = 10  # With fewer, the samples blur the slots' edges by enough to cost SINR.


@dataclass(frozen=True)
class TablePlan:
    """With "auto", `frames` is the most that the table may have."""

    slots: int
    frames: int
    sampled: bool  # the frames are a sample of a modulator's


def plan_table(
    settings: CodeSettings,
    elements: int,
    groups: int,
    limits: SurfaceCapabilities | None,
) -> TablePlan:
    """The table for these settings. If none fits, the error names settings that would."""
    if settings.constellation != AUTO:
        constellation_names(settings.constellation, groups)
    request = _Request(settings, elements, groups, limits)
    slots = request.slots()
    check_dwell(settings, slots)
    try:
        return request.plan(slots)
    except InputError as error:
        raise InputError(f"{error}. These would fit: {'; or '.join(request.remedies())}") from None


def check_dwell(settings: CodeSettings, slots: int) -> None:
    if 2 * settings.min_dwell_slots > slots:
        raise InputError(
            f"codes.min_dwell_slots is {settings.min_dwell_slots}, but a cell must switch twice in "
            f"a period of {slots} slots: lower it, or raise codes.slots"
        )


def room_for_bursts(elements: int, slots: int, limits: SurfaceCapabilities) -> int:
    """The frames that a transfer's table may have. No burst has to play all of them."""
    if slots > limits.max_slots:
        return 0
    return frames_that_fit(elements, slots, replace(limits, max_sequence=0))


def room_lacking(result: Result) -> int | None:
    """The frames that the board holds, if the result's constellations need more than that."""
    codes, limits = result.codes, limits_of(result)
    if codes is None or not codes.sampled or limits is None:
        return None
    room = room_for_bursts(len(result.tiles), codes.states.shape[2], limits)
    return room if room < math.prod(points.size for points in codes.points) else None


def prefers_modulator(constellation: str | Sequence[str], groups: int) -> bool:
    """Whether the constellation is "auto", or so dense that a whole table is seldom practical."""
    if constellation == AUTO:
        return True
    names = constellation_names(constellation, groups)
    return max(CONSTELLATIONS[name].size for name in names) > MOST_TABLE_POINTS


def slots_for(result: Result) -> int:
    """The slots that mapping will use, or would ask for if no table fits."""
    experiment = result.experiment
    settings, groups = experiment.codes, experiment.group_count
    return _Request(settings, len(result.tiles), groups, limits_of(result)).slots()


def limits_of(result: Result) -> SurfaceCapabilities | None:
    """The limits for mapping: those of the board that was named, or else of the controller."""
    experiment, cell = result.experiment, result.cell
    if experiment.board is None:
        return experiment.controller
    if experiment.board == "none":
        return None
    panel = experiment.panel
    lines = panel.wiring_for(cell).line_count if panel else len(result.tiles) * cell.line_count
    chains = math.ceil(lines / LINES_PER_CHAIN) if experiment.board == "pico" else 1
    return board_limits(experiment.board, lines, chains).capabilities


def planned_slot_s(
    settings: CodeSettings, limits: SurfaceCapabilities | None, sample_rate_hz: float | None = None
) -> float:
    """The slot time in seconds: the one that was set, or else the default if it is possible.

    For a receiver with this `sample_rate_hz`, the default is the shortest slot that it can follow.
    """
    default_s = DEFAULT_SLOT_S
    if sample_rate_hz is not None:  # Every board's timer can count whole microseconds.
        default_s = math.ceil(round(1e6 * SAMPLES_PER_SLOT / sample_rate_hz, 6)) / 1e6
    if limits is None:
        return settings.slot_s or default_s
    slot_s = settings.slot_s or max(default_s, limits.shortest_slot_s)
    if slot_s < limits.shortest_slot_s:
        raise InputError(
            f"codes.slot_s is {slot_s:g}, but the shortest slot of {limits.identity} is "
            f"{limits.shortest_slot_s:g} s"
        )
    if limits.longest_slot_s is not None and slot_s > limits.longest_slot_s:
        raise InputError(
            f"codes.slot_s is {slot_s:g}, but the longest slot of {limits.identity} is "
            f"{limits.longest_slot_s:g} s"
        )
    return slot_s


@dataclass(frozen=True)
class _Request:
    settings: CodeSettings
    elements: int
    groups: int
    limits: SurfaceCapabilities | None

    def slots(self) -> int:
        """The slots that were set, or else the best that fit, or else the usual ones."""
        return self.settings.slots or self._best_slots(DEFAULT_SLOTS) or DEFAULT_SLOTS

    def plan(self, slots: int) -> TablePlan:
        settings, auto = self.settings, self.settings.constellation == AUTO
        names = constellation_names("bpsk" if auto else settings.constellation, self.groups)
        whole = math.prod(CONSTELLATIONS[name].size for name in names)
        room = frames_that_fit(self.elements, slots, self.limits)
        if (part := self._part(room)) and (auto or whole > part):
            return TablePlan(slots, part, sampled=True)
        check_table_size(self.elements, self.groups, slots, names, self.limits)
        return TablePlan(slots, room if auto else whole, sampled=False)

    def remedies(self) -> Iterator[str]:
        slots = self.settings.slots or DEFAULT_SLOTS
        if fewer := self._best_slots(slots):
            yield f"codes.slots = {fewer}"
        for name in "16qam", "8psk", "qpsk", "bpsk":
            fewer = self._with(constellation=name)._best_slots(slots)
            if fewer == slots or (fewer and name == "bpsk"):
                also = f" with codes.slots = {fewer}" if fewer < slots else ""
                yield f'codes.constellation = "{name}"{also}'
                break
        if self._with(max_frames=SMALLEST_SAMPLE)._try(slots):
            yield f"codes.max_frames = {SMALLEST_SAMPLE}, for a sample of the frames"
        yield 'codes.mode = "static"'

    def _part(self, room: int) -> int | None:
        """How many frames may stand in for a larger table, if `room` has enough for that."""
        settings, sample = self.settings, self.settings.max_frames
        if settings.method == "pulse":  # It has no modulator, and max_frames is refused with it.
            return None
        if sample is None and prefers_modulator(settings.constellation, self.groups):
            sample = DEFAULT_SAMPLE
        return min(sample, room) if sample and room >= min(sample, SMALLEST_SAMPLE) else None

    def _best_slots(self, most: int) -> int | None:
        """The best number of slots, up to `most`, with which a table fits."""
        fewest = max(FEWEST_SLOTS, 2 * self.settings.min_dwell_slots)
        plans = [plan for slots in range(fewest, most + 1) if (plan := self._try(slots))]
        return max(plans, key=self._merit).slots if plans else None

    def _merit(self, plan: TablePlan) -> tuple[int, ...]:
        """More slots are better, unless with "auto" fewer make room for denser constellations."""
        auto, qpsk_frames = self.settings.constellation == AUTO, 4**self.groups
        roomy = plan.sampled or plan.frames >= qpsk_frames
        return auto and plan.sampled, auto and roomy, plan.slots

    def _with(self, **changes: object) -> "_Request":
        return replace(self, settings=self.settings.model_copy(update=changes))

    def _try(self, slots: int) -> TablePlan | None:
        try:
            return self.plan(slots)
        except InputError:
            return None
