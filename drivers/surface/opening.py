"""Choosing a surface driver and opening it."""

import math
from numbers import Integral, Real

import numpy as np

from trtc_hw.devices import Surface
from trtc_hw.drivers.serial_link import SerialLink
from trtc_hw.drivers.surface import opensourceris
from trtc_hw.drivers.surface.base import Connection, Patience
from trtc_hw.drivers.surface.framed import FramedSurface
from trtc_hw.drivers.surface.line import LineProtocol, LineSurface
from trtc_hw.drivers.surface.wiring import Wiring
from trtc_hw.drivers.trace import Trace
from trtc_hw.errors import InputError

DRIVERS = ("trtc", "opensourceris", "line")


def open_surface(
    driver: str,
    port: str,
    wiring: Wiring,
    *,
    baud: int = 115200,
    timeout_s: float = 1.0,
    boot_timeout_s: float = 5.0,
    retries: int = 3,
    safe_state: int = 0,
    line: LineProtocol | None = None,
    trace: Trace | None = None,
) -> Surface:
    """Open the controller on `port`, a port's name or a pyserial URL.

    A command is sent up to `retries` more times, with `timeout_s` for each reply. The first one
    is repeated for `boot_timeout_s`, since opening a port restarts many boards. `make_safe` puts
    every cell in `safe_state`. `line` describes the firmware to the "line" driver.
    """
    _check_driver(driver, wiring, line)
    for name, count, lowest in (("baud", baud, 1), ("retries", retries, 0)):
        if not isinstance(count, Integral) or count < lowest:
            raise InputError(f"{name} must be a whole number from {lowest}, not {count!r}")
    for name, seconds in (("timeout_s", timeout_s), ("boot_timeout_s", boot_timeout_s)):
        if not isinstance(seconds, Real) or not 0 < seconds < math.inf:
            raise InputError(f"{name} must be a positive number of seconds, not {seconds!r}")
    if safe_state not in range(wiring.cell.state_count):
        raise InputError(
            f"safe_state must be a state from 0 to {wiring.cell.state_count - 1}, "
            f"not {safe_state!r}"
        )
    safe_bits = wiring.bits(np.full(wiring.element_count, safe_state))

    link = SerialLink(port, device="surface", baud=baud, trace=trace)
    connection = Connection(
        link, wiring, safe_bits, Patience(timeout_s, retries + 1), boot_timeout_s
    )
    try:
        if driver == "trtc":
            return FramedSurface(connection)
        if driver == "opensourceris":
            return opensourceris.OpenSourceRisSurface(connection)
        return LineSurface(connection, line or LineProtocol())
    except BaseException:
        link.close()
        raise


def _check_driver(driver: str, wiring: Wiring, line: LineProtocol | None) -> None:
    if driver not in DRIVERS:
        raise InputError(f"the surface driver must be one of {', '.join(DRIVERS)}, not {driver!r}")
    if line is not None and driver != "line":
        raise InputError(f"a line protocol is given, but the driver is {driver!r}, not 'line'")
    if driver == "opensourceris" and (
        wiring.line_count != opensourceris.LINES or wiring.cell.line_count != 1
    ):
        raise InputError(
            f"an OpenSourceRIS board has 16 x 16 cells of one line each, not {wiring.rows} x "
            f"{wiring.columns} of {wiring.cell.line_count}"
        )
