"""The driver for signal generators.

Read scpi.py first. What differs between the makers is in dialects.py.
"""

from trtc_hw.arrays import positive_number, whole_number
from trtc_hw.drivers.generator.dialects import GENERATOR_DIALECTS
from trtc_hw.drivers.generator.scpi import Generator
from trtc_hw.drivers.trace import Trace
from trtc_hw.drivers.visa.link import VisaLink
from trtc_hw.drivers.visa.session import Session
from trtc_hw.errors import InputError

__all__ = ["open_generator"]


def open_generator(
    resource: str,
    *,
    dialect: str = "auto",
    visa_library: str = "@py",
    timeout_s: float = 5.0,
    retries: int = 1,
    trace: Trace | None = None,
) -> Generator:
    """Connect to the generator at a VISA `resource` and identify it, changing none of its settings.

    The options are those of `open_analyser`.
    """
    if dialect != "auto" and dialect not in GENERATOR_DIALECTS:
        names = ", ".join(GENERATOR_DIALECTS)
        raise InputError(f"unknown generator dialect {dialect!r}: use auto, {names}")
    positive_number("timeout_s", timeout_s)
    retries = whole_number("retries", retries)
    session = Session(VisaLink(resource, visa_library, trace, "generator"), timeout_s)
    try:
        return Generator(
            session, f"generator at {resource}", GENERATOR_DIALECTS.get(dialect), retries
        )
    except BaseException:
        session.close()
        raise
