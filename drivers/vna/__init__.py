"""Drivers for VNAs, which docs/vnas.md lists. `open_analyser` opens spectrum analysers too."""

import re
from contextlib import suppress

from trtc_hw.arrays import positive_number, whole_number
from trtc_hw.devices import Analyser
from trtc_hw.drivers.trace import Trace
from trtc_hw.drivers.visa.link import VisaLink
from trtc_hw.drivers.visa.session import Session
from trtc_hw.drivers.vna.nanovna.shell import IsTinySa, NanoVnaShell
from trtc_hw.drivers.vna.nanovna.v2 import HasTextShell, NanoVnaV2
from trtc_hw.drivers.vna.scpi.analyser import ScpiAnalyser
from trtc_hw.drivers.vna.scpi.dialects import SCPI_DIALECTS
from trtc_hw.drivers.vna.scpi.time_sweep import TimeSweepAnalyser
from trtc_hw.drivers.vna.spectrum.analyser import SpectrumAnalyser, Sweeper
from trtc_hw.drivers.vna.spectrum.dialects import SPECTRUM_DIALECTS, spectrum_dialect_of
from trtc_hw.drivers.vna.spectrum.scpi import ScpiSweeper
from trtc_hw.drivers.vna.spectrum.tinysa import TinySaSweeper
from trtc_hw.errors import DeviceError, InputError

__all__ = ["DIALECTS", "TimeSweepAnalyser", "open_analyser"]

_SERIAL_DIALECTS: dict[str, type[NanoVnaV2 | NanoVnaShell]] = {
    "nanovna_v2": NanoVnaV2,
    "litevna": NanoVnaV2,
    "nanovna": NanoVnaShell,
    "nanovna_h": NanoVnaShell,
}
DIALECTS = (*SCPI_DIALECTS, *_SERIAL_DIALECTS, *SPECTRUM_DIALECTS, "tinysa")

_SERIAL_PORT = re.compile(r"/.*|\w+://.*|(\\\\\.\\)?COM\d+", re.IGNORECASE)


def open_analyser(
    resource: str,
    *,
    dialect: str = "auto",
    visa_library: str = "@py",
    timeout_s: float = 5.0,
    retries: int = 1,
    trace: Trace | None = None,
    reference_level_dbm: float | None = None,
) -> Analyser:
    """Connect to the VNA or spectrum analyser at `resource`, changing none of its settings.

    `resource` is a VISA resource or, for a NanoVNA, LiteVNA or tinySA, a port or pyserial URL.
    `dialect` is one of `DIALECTS`; by default the instrument's own answer decides.
    `timeout_s` is the wait for one reply; a sweep is allowed its own duration on top. After a
    missing or garbled reply, the whole operation is repeated up to `retries` times. `trace`
    receives every byte, for the byte log. `reference_level_dbm` is the most that a spectrum
    analyser may receive; by default, the source's power.
    """
    if dialect != "auto" and dialect not in DIALECTS:
        raise InputError(f"unknown VNA dialect {dialect!r}: use auto, {', '.join(DIALECTS)}")
    positive_number("timeout_s", timeout_s)
    retries = whole_number("retries", retries)
    name = f"spectrum analyser at {resource}"

    def spectrum_analyser(sweeper: Sweeper) -> Analyser:
        return SpectrumAnalyser(sweeper, name, retries, reference_level_dbm)

    if dialect == "tinysa":
        return spectrum_analyser(TinySaSweeper(resource, name, timeout_s, trace))
    if dialect in _SERIAL_DIALECTS:
        return _SERIAL_DIALECTS[dialect](resource, timeout_s, retries, trace)
    if dialect == "auto" and _SERIAL_PORT.fullmatch(resource):
        # In this order only: a V2 would take the letters of a text command for register writes.
        try:
            return NanoVnaV2(resource, timeout_s, retries, trace)
        except HasTextShell:
            with suppress(IsTinySa):
                return NanoVnaShell(resource, timeout_s, retries, trace)
        return spectrum_analyser(TinySaSweeper(resource, name, timeout_s, trace))
    session = Session(VisaLink(resource, visa_library, trace), timeout_s)
    if (commands := SPECTRUM_DIALECTS.get(dialect)) is None:
        try:
            return ScpiAnalyser(session, f"VNA at {resource}", SCPI_DIALECTS.get(dialect), retries)
        except BaseException as error:
            session.close()
            if not isinstance(error, DeviceError) or not session.identity:
                raise
            if (commands := spectrum_dialect_of(session.identity)) is None:
                error.add_note(f"For spectrum analysers, there are {', '.join(SPECTRUM_DIALECTS)}.")
                raise
    return spectrum_analyser(ScpiSweeper(session, name, commands))
