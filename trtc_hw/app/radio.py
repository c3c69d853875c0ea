"""The users' radios as the bench's receiver, with `vna.capture = true`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from trtc_hw.app.bench import Bench
from trtc_hw.app.diodes import shortest_hold_s
from trtc_hw.app.generator import WithGenerator
from trtc_hw.app.sources import radio_source
from trtc_hw.arrays import ComplexArray
from trtc_hw.calibration.acquire.captured import CapturedReader
from trtc_hw.calibration.acquire.instruments import BatchReader, ProbePosition
from trtc_hw.devices import Analyser, Surface, SweepSettings
from trtc_hw.errors import DeviceError, InputError


class RadioReceiver:
    """Stands in the analyser's place. It has no settings, and reads only through `radio_reader`."""

    identity = "a radio at each user"

    def configure(self, settings: SweepSettings) -> SweepSettings:
        return settings

    def read(self) -> ComplexArray:
        raise InputError("a radio reads batches of patterns that the controller loops, not sweeps")

    def rf_off(self) -> bool:
        return False

    def close(self) -> None:
        """A stream is open only during a capture, and a callback owns its radio."""


class _Radios:
    """The bench's `captured.Radios`."""

    def __init__(self, bench: Bench, analyser: Analyser, moved: bool) -> None:
        source = radio_source(bench, moved)
        assert source is not None
        self.sample_rate_hz, self.read_all = source.sample_rate_hz, source.read_all
        self._generator = analyser.generator if isinstance(analyser, WithGenerator) else None
        self.retune: Callable[[float], None] | None = None
        if (generator := self._generator) is not None:
            frequency_hz = bench.settings.vna.frequency_hz
            self.retune = lambda step_hz: generator.retune(frequency_hz + step_hz)

    def source_faults(self) -> list[str]:
        if self._generator is None:
            return []
        try:
            faults = self._generator.faults()
        except DeviceError as error:
            return [f"The generator has failed too: {error}."]
        return [f"The {self._generator.name} is at fault: {'; '.join(faults)}."] * bool(faults)


@contextmanager
def briefly(reader: BatchReader) -> Iterator[None]:
    """Let a radio stop at an SNR that is enough for a fit. Nulls need all of its time."""
    if isinstance(reader, CapturedReader):
        reader.brief = True
    try:
        yield
    finally:
        if isinstance(reader, CapturedReader):
            reader.brief = False


def radio_reader(
    bench: Bench,
    surface: Surface,
    analyser: Analyser,
    where: Callable[[], ProbePosition | None],
    moved: bool,
) -> CapturedReader:
    """`where` gives the probe's present position, and `moved` says that one antenna visits all."""
    settings = bench.settings
    return CapturedReader(
        surface,
        _Radios(bench, analyser, moved),
        where,
        names=[user.name for user in settings.users],
        tiles=settings.surface.tiles,
        state_count=bench.cell.state_count,
        listen_s=settings.vna.averages / settings.vna.if_bandwidth_hz,
        least_slot_s=max(
            settings.codes.slot_s or 0, shortest_hold_s(settings.codes, surface.capabilities)
        ),
    )
