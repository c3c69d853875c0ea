"""A bench that is open for sending: its controller, its carrier and its source of samples."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from trtc_hw.app.bench import Bench
from trtc_hw.app.callbacks import Hooks
from trtc_hw.app.connecting import OpenBench, connect
from trtc_hw.app.hardware import (
    SurfaceCheck,
    check_analyser,
    has_analyser,
    is_moved,
    probe_positions,
    source_off,
)
from trtc_hw.app.results.result import Result
from trtc_hw.app.results.run_folder import RunFolder
from trtc_hw.app.sources import Source, radio_source, vna_source
from trtc_hw.app.steps.measure import step_through
from trtc_hw.app.transfer.mapped import Mapped
from trtc_hw.arrays import FloatArray
from trtc_hw.devices import Analyser
from trtc_hw.errors import TrtcError


@dataclass(frozen=True)
class Station:
    opened: OpenBench
    source: Source | None
    simulated: bool

    def visits(self, wanted: Collection[int]) -> Iterator[list[int]]:
        """Yield those users that can be heard together, with the probe there and the carrier on."""
        bench, hooks, analyser = self.opened.bench, self.opened.hooks, self.opened.analyser
        if not is_moved(bench, hooks):
            yield sorted(wanted)
            return
        positions, move = probe_positions(bench, hooks, analyser)
        for position in positions:
            if users := [user for user in position.users if user in wanted]:
                move(position)
                _hold_carrier(bench, analyser)  # a prompt turns it off
                yield users

    @contextmanager
    def source_off(self) -> Iterator[None]:
        with source_off(self.opened.analyser, self.opened.bench.sweep):
            yield
        _hold_carrier(self.opened.bench, self.opened.analyser)

    def stepped_sinr(
        self, result: Result, mapped: Mapped, noise_w: FloatArray
    ) -> FloatArray | None:
        """From new readings of some frames, slot by slot, and the noise in one symbol."""
        if not self._can_step(result):
            return None
        with self.source_off():
            codes = mapped.sample()
        try:
            received = step_through(self.opened, result, codes, "step").received
        except TrtcError as error:  # the files have been sent, and that result must stand
            self.opened.notes.append(f"The stepped SINR could not be measured: {error}")
            return None
        return mapped.stepped_sinr(codes, received, noise_w)

    def _can_step(self, result: Result) -> bool:
        """Not with a moved probe, which would have to visit every user once more."""
        bench, hooks = self.opened.bench, self.opened.hooks
        vna = bench.settings.vna
        own_ports = vna.capture or len(bench.sweep.parameters) == len(bench.settings.users)
        has_phase = has_analyser(bench, hooks) and not vna.power_only
        same_scale = result.experiment.radio == vna.capture
        return own_ports and has_phase and same_scale and not is_moved(bench, hooks)


@contextmanager
def open_station(
    bench: Bench, result: Result, folder: RunFolder, hooks: Hooks, trace: bool, check: SurfaceCheck
) -> Iterator[Station]:
    """However the block ends, the panel is left in its safe state and RF is turned off.

    `check` may refuse the controller while the panel still has its codes, and before RF is on.
    """
    settings = bench.settings
    carrier_only = settings.vna.model_copy(update={"span_hz": 0.0, "points": 1})
    bench = replace(bench, settings=settings.model_copy(update={"vna": carrier_only}))
    if moved := is_moved(bench, hooks):
        probe_positions(bench, hooks)  # loads the mover before any port is opened
    source = radio_source(bench, moved)
    if has_analyser(bench, hooks):
        check_analyser(bench, hooks)

    with connect(
        bench, folder, hooks, trace, check, needs_analyser=False, loads_journal=False
    ) as opened:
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
        yield Station(opened, source, simulated)
        opened.surface.make_safe()


def _hold_carrier(bench: Bench, analyser: Analyser | None) -> None:
    """Keep a VNA's source at the working frequency. Any other source is the lab's to turn on."""
    from trtc_hw.drivers.vna import TimeSweepAnalyser

    capture = bench.settings.capture
    if isinstance(analyser, TimeSweepAnalyser) and not (capture is not None and capture.vna):
        analyser.hold_carrier()
