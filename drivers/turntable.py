"""The host's side of the simulated turntable. A lab's own positioner is a callback."""

import re
import socket
from collections.abc import Callable

from trtc_hw.errors import DeviceError, InputError

SCHEME = "socket://"
_TIMEOUT_S = 5.0  # It turns at once, so this need only outlast a busy computer.


def turntable_at(address: str) -> Callable[[float, float], None]:
    """A function of an azimuth and an elevation in degrees. It connects anew for each turn."""
    parts = re.fullmatch(rf"{SCHEME}([\w.-]+):(\d{{1,5}})", address)
    if parts is None or int(parts[2]) >= 2**16:
        raise InputError(f'a turntable\'s address is "{SCHEME}host:port", not {address!r}')

    def turn(azimuth_deg: float, elevation_deg: float) -> None:
        command = f"TURN {azimuth_deg:.6f} {elevation_deg:.6f}"
        try:
            with socket.create_connection((parts[1], int(parts[2])), _TIMEOUT_S) as link:
                link.sendall(f"{command}\n".encode())
                with link.makefile("rb") as replies:
                    reply = replies.readline(80)
        except OSError as error:
            cause = error.strerror or error
            raise DeviceError(f"cannot reach the turntable at {address}: {cause}") from error
        if reply != b"OK\n":
            raise DeviceError(f"the turntable at {address} answered {command!r} with {reply!r}")

    return turn
