"""The diodes' limits, which every table must pass on its way to a controller."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from trtc_hw.app.bench import Bench
from trtc_hw.app.bench.experiment import CodeSettings
from trtc_hw.app.results.result import Result, codes_of
from trtc_hw.app.results.table_plan import DEFAULT_SLOT_S, DEFAULT_SLOTS
from trtc_hw.app.validation import changed
from trtc_hw.arrays import IntArray, int_array
from trtc_hw.devices import SteppingSurface, Surface, SurfaceCapabilities
from trtc_hw.errors import InputError
from trtc_hw.mapping.model.codebook import switchings


def check_within_limits(bench: Bench, result: Result) -> None:
    """Refuse a result's table before any port is opened, since that restarts some controllers."""
    if not codes_of(result).static:
        _check_table(bench, codes_of(result).states)


def under_stricter_limits(result: Result, bench: Bench) -> Result:
    """`result` with the stricter of its own and the bench file's limits in its settings."""
    then, now = result.experiment.codes, bench.settings.codes
    stricter = changed(
        then,
        max_switchings=min(filter(None, (then.max_switchings, now.max_switchings)), default=None),
        min_dwell_slots=max(then.min_dwell_slots, now.min_dwell_slots),
    )
    return replace(result, experiment=changed(result.experiment, codes=stricter))


def shortest_hold_s(settings: CodeSettings, controller: SurfaceCapabilities) -> float:
    """How long each pattern of a batch must stay, if no cell is to switch faster than in a table.

    It is 0 on a bench with no limits.
    """
    if not _has_limits(settings):
        return 0.0
    slots = settings.slots or DEFAULT_SLOTS
    stay = max(settings.min_dwell_slots, slots / (settings.max_switchings or slots))
    return stay * (settings.slot_s or max(DEFAULT_SLOT_S, controller.shortest_slot_s))


def guarded(surface: Surface, bench: Bench) -> Surface:
    """`surface`, made to refuse whatever breaks the bench file's limits."""
    return cast(Surface, _Guard(surface, bench)) if _has_limits(bench.settings.codes) else surface


class _Guard:
    """Passes for the surface within it, with all of that surface's methods and no others."""

    def __init__(self, surface: Surface, bench: Bench) -> None:
        self._surface, self._bench = surface, bench
        self._hold_s = shortest_hold_s(bench.settings.codes, surface.capabilities)
        self._stored_slots: int | None = None
        if hasattr(surface, "step_through"):
            self.load_batch, self.step_through = self._load_batch, self._step_through

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return self._surface.__class__  # `isinstance` asks for this

    def __getattr__(self, name: str) -> Any:
        return getattr(self._surface, name)

    def upload(self, table: IntArray) -> None:
        states = int_array("the table", table, ndim=3)
        if states.shape[2] > 1:  # Frames of one slot are a batch, which `play` judges by its pace.
            _check_table(self._bench, states)
        self._surface.upload(table)
        self._stored_slots = states.shape[2]

    def play(self, sequence: Sequence[int], slot_s: float, periods_per_symbol: int = 1) -> None:
        limits = f"the diodes' limits in {self._bench.path}"
        if self._stored_slots is None:
            raise InputError(f"upload the table first, so that it can be checked against {limits}")
        stay_s = slot_s * periods_per_symbol
        too_quick = stay_s < self._hold_s * (1 - 1e-9)  # The margin is for rounding.
        if self._stored_slots == 1 and too_quick and len(set(sequence)) > 1:
            raise InputError(
                f"each pattern would stay for {stay_s:g} s, but {limits} need {self._hold_s:g} s"
            )
        # A script's own surface need not take the last argument, unless it is used for sending.
        periods = () if periods_per_symbol == 1 else (periods_per_symbol,)
        self._surface.play(sequence, slot_s, *periods)

    def _load_batch(self, patterns: IntArray) -> None:
        cast(SteppingSurface, self._surface).load_batch(patterns)
        self._stored_slots = 1

    def _step_through(self, settle_s: float, point_s: float) -> None:
        """A longer wait after each point slows the switching, and does the readings no harm."""
        point_s = max(point_s, self._hold_s - settle_s)
        cast(SteppingSurface, self._surface).step_through(settle_s, point_s)


def _has_limits(settings: CodeSettings) -> bool:
    return settings.max_switchings is not None or settings.min_dwell_slots > 1


def _check_table(bench: Bench, states: IntArray) -> None:
    """Refuse frames (frames x cells x slots) that could break a limit in any order of playing."""
    limits, faults = bench.settings.codes, []
    if (
        limits.max_switchings
        and (most := switchings(states).max(initial=0)) > limits.max_switchings
    ):
        faults.append(
            f"a cell switches {most} times in a period, but codes.max_switchings is "
            f"{limits.max_switchings}"
        )
    if limits.min_dwell_slots > 1 and (least := _shortest_stay(states)) < limits.min_dwell_slots:
        faults.append(
            f"a cell keeps its state for only {least} slot(s) of a frame, but "
            f"codes.min_dwell_slots is {limits.min_dwell_slots}"
        )
    if faults:
        raise InputError(
            f"the table breaks the diodes' limits in {bench.path}: {'; and '.join(faults)}. "
            "Map it again within them: `trtc map` takes --max-switchings and --min-dwell-slots"
        )


def _shortest_stay(states: IntArray) -> int:
    """In slots. A stay ends with its frame, because any frame may come next."""
    begins = np.ones(states.shape, bool)
    begins[..., 1:] = states[..., 1:] != states[..., :-1]
    return int(np.diff(np.flatnonzero(begins), append=begins.size).min(initial=states.shape[-1]))
