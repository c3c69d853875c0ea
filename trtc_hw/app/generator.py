"""A signal generator and a receiver, joined as one `Analyser`."""

from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace

from trtc_hw.app.bench import Bench
from trtc_hw.app.signals import uninterrupted
from trtc_hw.arrays import ComplexArray
from trtc_hw.devices import Analyser, SweepSettings
from trtc_hw.drivers.generator import open_generator
from trtc_hw.drivers.generator.scpi import Generator
from trtc_hw.drivers.trace import Trace
from trtc_hw.drivers.vna.nanovna.base import SerialAnalyser
from trtc_hw.drivers.vna.scpi.analyser import ScpiAnalyser
from trtc_hw.drivers.vna.spectrum.analyser import SpectrumAnalyser
from trtc_hw.errors import DeviceError, InputError, TrtcError


class WithGenerator:
    """The generator is the source, and `receiver`, if there is one, takes the readings."""

    def __init__(self, generator: Generator, receiver: Analyser | None) -> None:
        self.generator, self.receiver = generator, receiver

    @property
    def identity(self) -> str:
        if self.receiver is None:
            return self.generator.identity
        return f"{self.receiver.identity}, fed by {self.generator.identity}"

    def configure(self, settings: SweepSettings) -> SweepSettings:
        if isinstance(self.receiver, ScpiAnalyser | SerialAnalyser):
            raise InputError(
                f"{self.receiver.identity} is a VNA, whose readings are relative to its own "
                "source: remove [generator], or vna.resource"
            )
        # The last user may have left it on, at a power that the receiver is not set up for.
        self.generator.rf_off()
        got = settings if self.receiver is None else self.receiver.configure(settings)
        if isinstance(self.receiver, SpectrumAnalyser):
            self.receiver.note_background()
        return replace(got, power_dbm=self.generator.rf_on(settings.start_hz, settings.power_dbm))

    def read(self) -> ComplexArray:
        if self.receiver is None:
            raise InputError("a generator takes no readings: give vna.resource or vna.callback")
        return self.receiver.read()

    def rf_off(self) -> bool:
        try:
            return self.generator.rf_off()
        finally:
            if self.receiver is not None:
                with suppress(DeviceError):  # It does not feed the panel.
                    self.receiver.rf_off()

    def close(self) -> None:
        with closing(self.generator):
            if self.receiver is not None:
                self.receiver.close()


def receiver_of(analyser: Analyser) -> Analyser:
    """The part of `analyser` that takes the readings."""
    if isinstance(analyser, WithGenerator) and analyser.receiver is not None:
        return analyser.receiver
    return analyser


def source_of(analyser: Analyser) -> Generator | None:
    return analyser.generator if isinstance(analyser, WithGenerator) else None


def as_read_by(bench: Bench, analyser: Analyser | None) -> Bench:
    """The bench with what its open receiver has shown: a spectrum analyser reads power only."""
    if analyser is not None and getattr(receiver_of(analyser), "power_only", None) is True:
        return bench.reading_power()
    return bench


def generator_of(bench: Bench, trace: Trace | None) -> Generator:
    """Open the bench's generator alone, and change none of its settings."""
    settings, vna = bench.settings.generator, bench.settings.vna
    assert settings is not None
    return open_generator(
        settings.resource,
        dialect=settings.dialect,
        visa_library=vna.visa_library,
        timeout_s=vna.timeout_s,
        trace=trace,
    )


def with_generator(
    bench: Bench, trace: Trace | None, open_receiver: Callable[[], Analyser] | None
) -> WithGenerator:
    """Open both. If the receiver fails to open, a generator that was left on is turned off."""
    generator = generator_of(bench, trace)
    try:
        return WithGenerator(generator, None if open_receiver is None else open_receiver())
    except BaseException as error:
        with uninterrupted(), closing(generator):
            try:
                generator.rf_off()
                error.add_note("RF is off.")
            except TrtcError:
                error.add_note("RF could NOT be turned off.")
        raise
