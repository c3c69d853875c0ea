"""The one planner of a table's slots, frames and slot time, for a run and for a transfer.

It needs no channels, so a table that cannot fit is refused before any reading.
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
# A table of this many frames can hold just those of one burst, whatever the constellations.
FRAMES_FOR_ANY_BURST = 256
SAMPLES_PER_SLOT = 10  # With fewer, the samples blur the slots' edges by enough to cost SINR.
# With fewer, a 1-bit cell's harmonic is so coarse that denser constellations gain little.
_FEW_SLOTS = 4


@dataclass(frozen=True)
class TablePlan:
    """With "auto", or for bursts, `frames` is the most that the table may have."""

    slots: int
    frames: int
    sampled: bool  # the frames are some of a modulator's: a sample, or those of one burst


@dataclass(frozen=True)
class Bursts:
    """What a transfer adds to the controller's limits."""

    most_slots: int  # in a period
    captured_slots: float  # how many slots the longest capture is sure to hold


def plan_table(
    settings: CodeSettings,
    elements: int,
    groups: int,
    limits: SurfaceCapabilities | None,
    bursts: Bursts | None = None,
) -> TablePlan:
    """The table for these settings. If none fits, the error names settings that would."""
    if settings.constellation != AUTO:
        constellation_names(settings.constellation, groups)
    if bursts is not None and limits is not None:
        limits = replace(limits, max_sequence=0)  # no burst has to play every frame
    request = _Request(settings, elements, groups, limits, bursts)
    slots = request.slots()
    _check_dwell(settings, slots)
    try:
        return request.plan(slots)
    except InputError as error:
        raise InputError(f"{error}. These would fit: {'; or '.join(request.remedies())}") from None


def _check_dwell(settings: CodeSettings, slots: int) -> None:
    if 2 * settings.min_dwell_slots > slots:
        raise InputError(
            f"codes.min_dwell_slots is {settings.min_dwell_slots}, but a cell must switch twice in "
            f"a period of {slots} slots: lower it, or raise codes.slots"
        )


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
    bursts: Bursts | None = None

    def slots(self) -> int:
        """The slots that were set, or else the best that fit, or else the usual ones."""
        most = DEFAULT_SLOTS if self.bursts is None else self.bursts.most_slots
        return self.settings.slots or self._best_slots(most) or most

    def plan(self, slots: int) -> TablePlan:
        settings, auto = self.settings, self.settings.constellation == AUTO
        names = constellation_names("bpsk" if auto else settings.constellation, self.groups)
        whole = math.prod(CONSTELLATIONS[name].size for name in names)
        room = frames_that_fit(self.elements, slots, self.limits)
        if (part := self._part(room)) and (auto or whole > part):
            return TablePlan(slots, part, sampled=True)
        if self.bursts is not None and self.limits is not None and whole > room:
            raise InputError(
                f"{self.limits.identity} holds {room} frames of {slots} slots, but "
                f"{' x '.join(names)} needs {whole:,}"
            )
        check_table_size(self.elements, self.groups, slots, names, self.limits)
        return TablePlan(slots, room if auto or self.bursts else whole, sampled=False)

    def remedies(self) -> Iterator[str]:
        slots = self.settings.slots or DEFAULT_SLOTS
        # A run takes these from the bench file, and a transfer from its options.
        slots_key, constellation_key = (
            ("--slots {}", "--constellation {}")
            if self.bursts
            else ("codes.slots = {}", 'codes.constellation = "{}"')
        )
        if fewer := self._best_slots(slots):
            yield slots_key.format(fewer)
        for name in "16qam", "8psk", "qpsk", "bpsk":
            fewer = self._with(constellation=name)._best_slots(slots)
            if fewer == slots or (fewer and name == "bpsk"):
                also = f" with {slots_key.format(fewer)}" if fewer < slots else ""
                yield constellation_key.format(name) + also
                break
        if self.bursts:
            yield "a larger board, or fewer groups"
            return
        if self._with(max_frames=SMALLEST_SAMPLE)._try(slots):
            yield f"codes.max_frames = {SMALLEST_SAMPLE}, for a sample of the frames"
        yield 'codes.mode = "static"'

    def _part(self, room: int) -> int | None:
        """How many frames may stand in for a larger table, if `room` has enough for that."""
        settings, sample = self.settings, self.settings.max_frames
        if self.bursts is not None:
            return room if room >= FRAMES_FOR_ANY_BURST else None
        if settings.method == "pulse":  # It has no modulator, and max_frames is refused with it.
            return None
        if sample is None and prefers_modulator(settings.constellation, self.groups):
            sample = DEFAULT_SAMPLE
        return min(sample, room) if sample and room >= min(sample, SMALLEST_SAMPLE) else None

    def _best_slots(self, most: int) -> int | None:
        """The best number of slots, up to `most`, with which a table fits."""
        fewest = max(FEWEST_SLOTS, 2 * self.settings.min_dwell_slots)
        plans = [plan for slots in range(fewest, most + 1) if (plan := self._try(slots))]
        return max(plans, key=lambda plan: self._merit(plan, fewest)).slots if plans else None

    def _merit(self, plan: TablePlan, fewest: int) -> tuple[int, ...]:
        """More slots are better, unless with "auto" fewer make room for denser constellations."""
        auto, qpsk_frames = self.settings.constellation == AUTO, 4**self.groups
        if self.bursts is None:
            roomy = plan.sampled or plan.frames >= qpsk_frames
            return auto and plan.sampled, auto and roomy, plan.slots
        # A capture must hold two packets, so that one of them is whole.
        heard = self.bursts.captured_slots / plan.slots >= 2 * FRAMES_FOR_ANY_BURST
        heard |= plan.slots <= max(_FEW_SLOTS, fewest)
        label_bits = min(plan.frames, qpsk_frames, FRAMES_FOR_ANY_BURST).bit_length() if auto else 0
        return heard, plan.slots >= _FEW_SLOTS, label_bits, plan.slots

    def _with(self, **changes: object) -> "_Request":
        return replace(self, settings=self.settings.model_copy(update=changes))

    def _try(self, slots: int) -> TablePlan | None:
        try:
            return self.plan(slots)
        except InputError:
            return None
