"""Adjustments to the sockets under a VISA resource."""

import os
import socket
from contextlib import suppress
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pyvisa.resources import MessageBasedResource


class _WatchedSocket(socket.socket):
    """Raises at the end of the stream, where pyvisa-py would spin until its timeout or for ever."""

    def recv(self, size: int, flags: int = 0, /) -> bytes:
        if data := super().recv(size, flags):
            return data
        raise ConnectionResetError("the instrument closed the connection")

    def recv_into(self, buffer: Any, nbytes: int = 0, flags: int = 0) -> int:
        if count := super().recv_into(buffer, nbytes, flags):
            return count
        raise ConnectionResetError("the instrument closed the connection")


def tune_sockets(resource: "MessageBasedResource") -> None:
    """Turn off Nagle's algorithm, and make a closed connection raise an error at once.

    With Nagle's algorithm, a command that is followed by a query costs some 40 ms.
    """
    import pyvisa

    # pyvisa-py refuses the VISA attribute, so this reaches for its sockets. They are not public
    # API: where none is found, the standard way is tried.
    sessions: Any = getattr(resource.visalib, "sessions", None)
    session = sessions.get(resource.session) if isinstance(sessions, dict) else None
    client = getattr(session, "interface", None)
    # A raw socket, VXI-11's, and HiSLIP's two.
    places = [(session, "interface"), (client, "sock"), (client, "_sync"), (client, "_async")]
    found = [place for place in places if isinstance(getattr(*place, None), socket.socket)]
    for owner, name in found:
        setattr(owner, name, _watched(getattr(owner, name)))
    if not found and resource.resource_class == "SOCKET":
        with suppress(Exception):  # Only speed is at stake, and each library fails in its own way.
            resource.set_visa_attribute(pyvisa.constants.ResourceAttribute.tcpip_nodelay, True)


def _watched(plain: socket.socket) -> _WatchedSocket:
    if code := plain.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
        raise OSError(code, os.strerror(code))
    plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    timeout_s = plain.gettimeout()
    watched = _WatchedSocket(fileno=plain.detach())
    watched.settimeout(timeout_s)
    return watched
