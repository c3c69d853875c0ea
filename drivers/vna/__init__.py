"""Drivers for vector network analysers. docs/vnas.md lists them."""

import re

from trtc_hw.arrays import positive_number, whole_number
from trtc_hw.devices import Analyser
from trtc_hw.drivers.trace import Trace
from trtc_hw.drivers.visa.link import VisaLink
from trtc_hw.drivers.visa.session import Session
from trtc_hw.drivers.vna.nanovna.shell import NanoVnaShell
from trtc_hw.drivers.vna.nanovna.v2 import HasTextShell, NanoVnaV2
from trtc_hw.drivers.vna.scpi.analyser import ScpiAnalyser
from trtc_hw.drivers.vna.scpi.dialects import SCPI_DIALECTS
from trtc_hw.drivers.vna.scpi.time_sweep import TimeSweepAnalyser
from trtc_hw.errors import InputError

__all__ = ["DIALECTS", "TimeSweepAnalyser", "open_analyser"]

_SERIAL_DIALECTS: dict[str, type[NanoVnaV2 | NanoVnaShell]] = {
    "nanovna_v2": NanoVnaV2,
    "litevna": NanoVnaV2,
    "nanovna": NanoVnaShell,
    "nanovna_h": NanoVnaShell,
}
DIALECTS = (*SCPI_DIALECTS, *_SERIAL_DIALECTS)

_SERIAL_PORT = re.compile(r"/.*|\w+://.*|(\\\\\.\\)?COM\d+", re.IGNORECASE)


def open_analyser(
    resource: str,
    *,
    dialect: str = "auto",
    visa_library: str = "@py",
    timeout_s: float = 5.0,
    retries: int = 1,
    trace: Trace | None = None,
) -> Analyser:
    """Connect to the VNA at `resource` and identify it, changing none of its settings.

    `resource` is a VISA resource or, for a NanoVNA or LiteVNA, a port or pyserial URL.
    `dialect` is one of `DIALECTS`; by default the instrument's own answer decides.
    `timeout_s` is the wait for one reply; a sweep is allowed its own duration on top. After a
    missing or garbled reply, the whole operation is repeated up to `retries` times. `trace`
    receives every byte, for the byte log.
    """
    if dialect != "auto" and dialect not in DIALECTS:
        raise InputError(f"unknown VNA dialect {dialect!r}: use auto, {', '.join(DIALECTS)}")
    positive_number("timeout_s", timeout_s)
    retries = whole_number("retries", retries)
    if dialect in _SERIAL_DIALECTS:
        return _SERIAL_DIALECTS[dialect](resource, timeout_s, retries, trace)
    if dialect == "auto" and _SERIAL_PORT.fullmatch(resource):
        # In this order only: a V2 would take the letters of a text command for register writes.
        try:
            return NanoVnaV2(resource, timeout_s, retries, trace)
        except HasTextShell:
            return NanoVnaShell(resource, timeout_s, retries, trace)
    session = Session(VisaLink(resource, visa_library, trace), timeout_s)
    try:
        return ScpiAnalyser(session, f"VNA at {resource}", SCPI_DIALECTS.get(dialect), retries)
    except BaseException:
        session.close()
        raise
