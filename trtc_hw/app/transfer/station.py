"""A bench that is open for sending: its controller, its carrier and its source of samples."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

from trtc_hw.air.receiver import check_samples_per_slot
from trtc_hw.app.bench import Bench
from trtc_hw.app.callbacks import Hooks
from trtc_hw.app.hardware import (
    analyser_of,
    check_analyser,
    instruments_of,
    is_simulated,
    probe_positions,
    surface_of,
    tracing,
)
from trtc_hw.app.results.compatibility import with_users_of
from trtc_hw.app.results.result import Result, is_static, why_static
from trtc_hw.app.results.run_folder import TRACE_FILE, RunFolder
from trtc_hw.app.results.table_plan import planned_slot_s
from trtc_hw.app.transfer.plan import (
    SAMPLES_PER_SLOT,
    TransferLimits,
    TransferPlan,
    check_controller,
    noise_of,
)
from trtc_hw.app.transfer.sources import Source, radio_source, vna_source
from trtc_hw.arrays import FloatArray
from trtc_hw.calibration.acquire.stepped import read_patterns
from trtc_hw.devices import Analyser, Surface, SurfaceCapabilities
from trtc_hw.errors import InputError, TrtcError
from trtc_hw.mapping import harmonic
from trtc_hw.mapping.model.carried import sampled_sinr
from trtc_hw.mapping.model.codes import slot_patterns


@dataclass(frozen=True)
class Station:
    bench: Bench  # with its users in the result's order
    file_stems: tuple[str, ...]  # for those users, numbered as in the bench file
    hooks: Hooks
    surface: Surface
    analyser: Analyser | None
    limits: TransferLimits
    simulated: bool
    notes: list[str]

    def visits(self) -> Iterator[tuple[int, ...]]:
        """Yield the users that can be heard together, with the probe there and the carrier on."""
        if not _is_moved(self.bench, self.hooks):
            yield tuple(range(len(self.bench.settings.users)))
            return
        positions, move = probe_positions(self.bench, self.hooks, self.analyser)
        for position in positions:
            move(position)
            _hold_carrier(self.bench, self.analyser)  # a prompt turns it off
            yield position.users

    def stepped_sinr(self, result: Result, plan: TransferPlan, measure: bool) -> FloatArray | None:
        """From VNA readings of the plan's frames, slot by slot, and the link's stated noise."""
        if plan.mapped.measured is not None:
            codes = plan.mapped.measured
            received = codes.received
        elif measure and self._can_step():
            assert self.analyser is not None
            codes = plan.mapped.sample()
            patterns = slot_patterns(codes.states[:, result.tiles])
            try:
                instruments = instruments_of(self.bench, self.hooks, self.surface, self.analyser)
                stepped = read_patterns(instruments, "step", patterns, None, power_only=False)
            except TrtcError as error:  # the files have been sent, and that result must stand
                self.notes.append(f"The stepped SINR could not be measured: {error}")
                return None
            values = stepped.values.T * result.experiment.feed_amplitude
            received = harmonic(values.reshape(len(plan.groups), len(codes.states), -1))
        else:
            return None
        return sampled_sinr(codes.symbols[plan.groups], received, noise_of(result) / plan.periods)

    def _can_step(self) -> bool:
        """Not with a moved probe, which would have to visit every user once more."""
        settings = self.bench.settings
        own_ports = len(self.bench.sweep.parameters) == len(settings.users)
        fixed = own_ports and not _is_moved(self.bench, self.hooks)
        return self.analyser is not None and fixed and not settings.vna.power_only


@contextmanager
def open_station(
    bench: Bench,
    result: Result,
    folder: RunFolder,
    hooks: Hooks,
    trace: bool,
    *,
    slots: int | None,
    constellation: str | None,
) -> Iterator[Station]:
    """However the block ends, the panel is left in its safe state and RF is turned off."""
    listed, bench = bench.settings.users, with_users_of(result, bench)
    settings, notes = bench.settings, list[str]()
    stems = tuple(f"user_{listed.index(user)}" for user in settings.users)
    carrier_only = settings.vna.model_copy(update={"span_hz": 0.0, "points": 1})
    bench = replace(bench, settings=settings.model_copy(update={"vna": carrier_only}))
    if moved := _is_moved(bench, hooks):
        probe_positions(bench, hooks)  # loads the mover before any port is opened
    source = radio_source(bench, moved)
    has_vna = settings.vna.resource or settings.vna.callback or hooks.receiver or hooks.analyser
    if has_vna:
        check_analyser(bench, hooks)

    def limits_of(controller: SurfaceCapabilities, source: Source | None) -> TransferLimits:
        slot_s = _slot_s(bench, controller, source)
        return TransferLimits(
            controller=controller,
            source=source,
            slot_s=slot_s,
            slots=slots,
            constellation=constellation,
        )

    def check(controller: SurfaceCapabilities) -> None:
        limits = limits_of(controller, source)
        check_controller(result, limits)
        if source is not None:
            check_samples_per_slot(limits.slot_s, source.sample_rate_hz)
        if is_static(result):
            why = why_static(result) or "the result's codes.mode is static"
            raise InputError(f"sending needs time modulation, but {why}")

    with ExitStack() as stack:
        tracer = stack.enter_context(tracing(folder.path / TRACE_FILE if trace else None))
        surface = stack.enter_context(surface_of(bench, tracer, hooks, check))
        controller, analyser = surface.capabilities, None
        devices = {"surface": controller.identity}
        if has_vna:
            analyser, _ = stack.enter_context(analyser_of(bench, hooks, tracer, notes.append))
            devices["vna"] = analyser.identity
        if settings.capture is not None and settings.capture.vna:
            source = vna_source(bench, analyser)
        _hold_carrier(bench, analyser)
        simulated = result.simulated or is_simulated(bench, *devices.values())
        folder.note(simulated=simulated, devices=devices)
        limits = limits_of(controller, source)
        yield Station(bench, stems, hooks, surface, analyser, limits, simulated, notes)
        surface.make_safe()


def _is_moved(bench: Bench, hooks: Hooks) -> bool:
    return hooks.move is not None or bench.settings.probe.move is not None


def _hold_carrier(bench: Bench, analyser: Analyser | None) -> None:
    """Keep a VNA's source at the working frequency. Any other source is the lab's to turn on."""
    from trtc_hw.drivers.vna import TimeSweepAnalyser

    capture = bench.settings.capture
    if isinstance(analyser, TimeSweepAnalyser) and not (capture is not None and capture.vna):
        analyser.hold_carrier()


def _slot_s(bench: Bench, controller: SurfaceCapabilities, source: Source | None) -> float:
    """The bench file's, or the shortest that both the board and the sample rate allow."""
    if source is None or bench.settings.codes.slot_s is not None:
        return planned_slot_s(bench.settings.codes, controller)
    # Every board's timer can count whole microseconds.
    sampled_us = math.ceil(round(1e6 * SAMPLES_PER_SLOT / source.sample_rate_hz, 6))
    return max(controller.shortest_slot_s, sampled_us / 1e6)
