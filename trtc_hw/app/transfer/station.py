"""A bench that is open for sending: its controller, its carrier and its source of samples."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from trtc_hw.air.receiver import check_samples_per_slot
from trtc_hw.app.bench import Bench
from trtc_hw.app.callbacks import Hooks
from trtc_hw.app.connecting import OpenBench, connect
from trtc_hw.app.hardware import check_analyser, has_analyser, probe_positions
from trtc_hw.app.results.compatibility import with_users_of
from trtc_hw.app.results.result import Result, is_static, why_static
from trtc_hw.app.results.run_folder import RunFolder
from trtc_hw.app.results.table_plan import planned_slot_s
from trtc_hw.app.sources import Source, radio_source, vna_source
from trtc_hw.app.steps.measure import step_through
from trtc_hw.app.transfer.plan import TransferLimits, TransferPlan, table_for
from trtc_hw.arrays import FloatArray
from trtc_hw.devices import Analyser, SurfaceCapabilities
from trtc_hw.errors import InputError, TrtcError
from trtc_hw.mapping.model.constellations import Names


@dataclass(frozen=True)
class Station:
    opened: OpenBench  # with its users in the result's order
    file_stems: tuple[str, ...]  # for those users, numbered as in the bench file
    limits: TransferLimits
    simulated: bool

    def visits(self) -> Iterator[tuple[int, ...]]:
        """Yield the users that can be heard together, with the probe there and the carrier on."""
        bench, hooks, analyser = self.opened.bench, self.opened.hooks, self.opened.analyser
        if not _is_moved(bench, hooks):
            yield tuple(range(len(bench.settings.users)))
            return
        positions, move = probe_positions(bench, hooks, analyser)
        for position in positions:
            move(position)
            _hold_carrier(bench, analyser)  # a prompt turns it off
            yield position.users

    def stepped_sinr(self, result: Result, plan: TransferPlan, measure: bool) -> FloatArray | None:
        """From VNA readings of the plan's frames, slot by slot, and the link's noise."""
        if (codes := plan.mapped.measured) is not None:
            return plan.mapped.stepped_sinr(codes, codes.received, plan.periods)
        if not (measure and self._can_step()):
            return None
        codes = plan.mapped.sample()
        try:
            received = step_through(self.opened, result, codes, "step").received
        except TrtcError as error:  # the files have been sent, and that result must stand
            self.opened.notes.append(f"The stepped SINR could not be measured: {error}")
            return None
        return plan.mapped.stepped_sinr(codes, received, plan.periods)

    def _can_step(self) -> bool:
        """Not with a moved probe, which would have to visit every user once more."""
        bench = self.opened.bench
        own_ports = len(bench.sweep.parameters) == len(bench.settings.users)
        fixed = own_ports and not _is_moved(bench, self.opened.hooks)
        has_phase = has_analyser(bench, self.opened.hooks) and not bench.settings.vna.power_only
        return fixed and has_phase


@contextmanager
def open_station(
    bench: Bench,
    result: Result,
    folder: RunFolder,
    hooks: Hooks,
    trace: bool,
    *,
    slots: int | None,
    constellation: str | Names,
) -> Iterator[Station]:
    """However the block ends, the panel is left in its safe state and RF is turned off."""
    listed, bench = bench.settings.users, with_users_of(result, bench)
    settings = bench.settings
    stems = tuple(f"user_{listed.index(user)}" for user in settings.users)
    carrier_only = settings.vna.model_copy(update={"span_hz": 0.0, "points": 1})
    bench = replace(bench, settings=settings.model_copy(update={"vna": carrier_only}))
    if moved := _is_moved(bench, hooks):
        probe_positions(bench, hooks)  # loads the mover before any port is opened
    source = radio_source(bench, moved)
    if has_analyser(bench, hooks):
        check_analyser(bench, hooks)

    def limits_of(controller: SurfaceCapabilities, source: Source | None) -> TransferLimits:
        rate_hz = None if source is None else source.sample_rate_hz
        return TransferLimits(
            controller=controller,
            source=source,
            slot_s=planned_slot_s(settings.codes, controller, rate_hz),
            slots=slots,
            constellation=constellation,
        )

    def check(controller: SurfaceCapabilities) -> None:
        limits = limits_of(controller, source)
        table_for(result, limits)
        if source is not None:
            check_samples_per_slot(limits.slot_s, source.sample_rate_hz)
        if is_static(result):
            why = why_static(result) or "the result's codes.mode is static"
            raise InputError(f"sending needs time modulation, but {why}")

    with connect(bench, folder, hooks, trace, check, needs_analyser=False) as opened:
        if settings.capture is not None and settings.capture.vna:
            source = vna_source(bench, opened.analyser)
        _hold_carrier(bench, opened.analyser)
        simulated = result.simulated or opened.experiment.simulated
        # The link, solver and codes that a transfer uses are the result's, not the bench file's.
        used = {
            key: getattr(result.experiment, key) for key in ("users", "link", "solver", "codes")
        }
        experiment = opened.experiment.model_copy(update=used | {"simulated": simulated})
        folder.note(simulated=simulated, experiment=experiment.model_dump(mode="json"))
        yield Station(opened, stems, limits_of(opened.surface.capabilities, source), simulated)
        opened.surface.make_safe()


def _is_moved(bench: Bench, hooks: Hooks) -> bool:
    return hooks.move is not None or bench.settings.probe.move is not None


def _hold_carrier(bench: Bench, analyser: Analyser | None) -> None:
    """Keep a VNA's source at the working frequency. Any other source is the lab's to turn on."""
    from trtc_hw.drivers.vna import TimeSweepAnalyser

    capture = bench.settings.capture
    if isinstance(analyser, TimeSweepAnalyser) and not (capture is not None and capture.vna):
        analyser.hold_carrier()
