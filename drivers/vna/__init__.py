"""Drivers for vector network analysers. docs/vnas.md lists them."""

from trtc_hw.devices import Analyser
from trtc_hw.drivers.trace import Trace
from trtc_hw.drivers.vna.dialects import SCPI_DIALECTS
from trtc_hw.drivers.vna.link import VisaLink
from trtc_hw.drivers.vna.scpi import ScpiAnalyser
from trtc_hw.drivers.vna.session import Session
from trtc_hw.drivers.vna.settings import check_positive
from trtc_hw.errors import InputError

__all__ = ["DIALECTS", "open_analyser"]

DIALECTS = (*SCPI_DIALECTS,)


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

    `timeout_s` is the wait for one reply; a sweep is allowed its own duration on top. After a
    missing or garbled reply, the whole operation is repeated up to `retries` times.
    """
    if dialect != "auto" and dialect not in DIALECTS:
        raise InputError(f"unknown VNA dialect {dialect!r}: use auto, {', '.join(DIALECTS)}")
    check_positive("timeout_s", timeout_s)
    if not isinstance(retries, int) or retries < 0:
        raise InputError(f"retries must be a whole number from 0 up, not {retries!r}")
    session = Session(VisaLink(resource, visa_library, trace), f"VNA at {resource}", timeout_s)
    try:
        return ScpiAnalyser(session, SCPI_DIALECTS.get(dialect), retries)
    except BaseException:
        session.close()
        raise
