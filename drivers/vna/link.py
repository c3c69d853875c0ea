"""A VISA connection with deadlines and a trace, which can be dropped and made again."""

import os
import socket
import time
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Literal

from trtc_hw.drivers.trace import Trace
from trtc_hw.drivers.vna.recovery import LinkFault, unexpected
from trtc_hw.errors import InputError

if TYPE_CHECKING:
    from pyvisa.resources import MessageBasedResource

_MAX_REPLY_BYTES = 2**24
_CHUNK_BYTES = 4096
_LONGEST_HEADER = 11  # of a block: "#9" and nine digits


class Block(bytes):
    """The payload of a definite-length block, as opposed to a line of text."""


class VisaLink:
    """One message a line goes out; a line or a definite-length block comes back.

    Messages do not name the instrument: the driver adds that.
    """

    def __init__(self, address: str, library: str, trace: Trace | None) -> None:
        import pyvisa

        try:
            self._manager = pyvisa.ResourceManager(library)
        except (OSError, ValueError, pyvisa.Error) as error:
            raise InputError(
                f"cannot load the VISA library {library!r} ({_cause(error)}); "
                '"@py" needs no vendor software'
            ) from error
        # A vendor's library also takes aliases, so only pyvisa-py's addresses are checked here.
        if library.endswith("@py"):
            _check_address(address)
        self._address = address
        self._trace = trace
        self._visa_errors = (OSError, EOFError, pyvisa.Error)
        self._resource: MessageBasedResource | None = None
        self._timeout_s: float | None = None

    def connect(self, timeout_s: float) -> None:
        """Drop any old connection, and with it any reply that is still on its way."""
        self.close()
        try:
            self._resource = resource = self._open(timeout_s)
            self._set_timeout(timeout_s)
            resource.read_termination = "\n"
            if resource.resource_class == "SOCKET":
                _tune_socket(resource)
            else:
                # On GPIB, USB and VXI-11 an unread reply outlives the connection. Serial ports
                # have no device clear.
                with suppress(NotImplementedError, *self._visa_errors):
                    resource.clear()
        except Exception as error:  # pyvisa-py raises a bare Exception for an unknown host.
            self.close()
            raise LinkFault(f"cannot connect ({_cause(error)})") from error
        self._record("open", b"")

    def write(self, command: str) -> None:
        assert self._resource is not None
        message = command.encode("ascii") + b"\n"
        self._record("sent", message)
        try:
            self._resource.write_raw(message)
        except self._visa_errors as error:
            raise LinkFault(f"cannot send {command} ({_cause(error)})") from error

    def read(self, command: str, timeout_s: float) -> bytes:
        """The next reply, which is taken to answer `command`: a line, or a `Block`."""
        from pyvisa.constants import StatusCode

        try:
            self._set_timeout(timeout_s)
            return self._read_reply(command, time.monotonic() + timeout_s)
        except self._visa_errors as error:
            code = getattr(error, "error_code", None)
            if code == StatusCode.error_timeout or isinstance(error, TimeoutError):
                raise LinkFault(f"no reply to {command} within {timeout_s:.3g} s") from error
            raise LinkFault(f"no reply to {command} ({_cause(error)})") from error

    def close(self) -> None:
        resource, self._resource, self._timeout_s = self._resource, None, None
        if resource is not None:
            with suppress(*self._visa_errors):
                resource.close()

    def _open(self, timeout_s: float) -> "MessageBasedResource":
        from pyvisa.resources import MessageBasedResource

        resource = self._manager.open_resource(self._address, open_timeout=_ms(timeout_s))
        if not isinstance(resource, MessageBasedResource):
            resource.close()
            raise ValueError("this kind of resource takes no text commands")
        return resource

    def _read_reply(self, command: str, deadline: float) -> bytes:
        reply = bytearray(self._read_some(_CHUNK_BYTES))
        while not reply.startswith(b"#") and not reply.endswith(b"\n"):
            if len(reply) > _MAX_REPLY_BYTES or time.monotonic() > deadline:
                raise unexpected(command, bytes(reply))
            reply += self._read_some(_CHUNK_BYTES)
        if not reply.startswith(b"#"):
            return bytes(reply.strip())
        while len(reply) < _LONGEST_HEADER and not reply.endswith(b"\n"):
            reply += self._read_some(1)
        try:
            start = 2 + int(reply[1:2])
            end = start + int(reply[2:start])
        except ValueError:
            raise unexpected(command, bytes(reply)) from None
        # A payload may hold line feeds, so only its length says where it ends.
        while len(reply) <= end < _MAX_REPLY_BYTES:
            if time.monotonic() > deadline:
                raise TimeoutError
            reply += self._read_some(min(end + 1 - len(reply), _CHUNK_BYTES))
        if end < start or reply[end:] != b"\n":
            raise unexpected(command, bytes(reply))
        return Block(reply[start:end])

    def _read_some(self, limit: int) -> bytes:
        """Up to a line feed at most. pyvisa-py does not time out for as long as bytes arrive."""
        assert self._resource is not None
        data = self._resource.read_bytes(limit, break_on_termchar=True)
        self._record("received", data)
        return data

    def _set_timeout(self, timeout_s: float) -> None:
        assert self._resource is not None
        if timeout_s != self._timeout_s:
            self._resource.timeout = _ms(timeout_s)
            self._timeout_s = timeout_s

    def _record(self, event: Literal["open", "sent", "received"], data: bytes) -> None:
        if self._trace is not None:
            self._trace("vna", event, data)


class _WatchedSocket(socket.socket):
    """Raises at the end of the stream, where pyvisa-py would spin until its timeout."""

    def recv(self, size: int, flags: int = 0, /) -> bytes:
        if data := super().recv(size, flags):
            return data
        raise ConnectionResetError("the instrument closed the connection")


def _tune_socket(resource: "MessageBasedResource") -> None:
    """Turn off Nagle's algorithm, which makes a command followed by a query cost some 40 ms."""
    import pyvisa

    # pyvisa-py refuses the VISA attribute, so this reaches for its socket. That is not public
    # API: where it is not found, the standard way is tried.
    sessions: Any = getattr(resource.visalib, "sessions", None)
    session = sessions.get(resource.session) if isinstance(sessions, dict) else None
    plain = getattr(session, "interface", None)
    if session is not None and isinstance(plain, socket.socket):
        if code := plain.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise OSError(code, os.strerror(code))
        plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        session.interface = _WatchedSocket(fileno=plain.detach())
    else:
        with suppress(Exception):  # Only speed is at stake, and each library fails in its own way.
            resource.set_visa_attribute(pyvisa.constants.ResourceAttribute.tcpip_nodelay, True)


def _check_address(address: str) -> None:
    from pyvisa import rname

    try:
        rname.parse_resource_name(address)
    except ValueError as error:
        raise InputError(
            f"{address!r} is neither a VISA resource, such as TCPIP::127.0.0.1::5025::SOCKET, "
            "nor a NanoVNA's port, such as COM3 or /dev/ttyACM0"
        ) from error


def _ms(seconds: float) -> int:
    # VISA counts milliseconds in 32 bits, and the top value means "for ever".
    return min(max(round(1000 * seconds), 1), 2**32 - 2)


def _cause(error: Exception) -> str:
    return " ".join(str(getattr(error, "strerror", None) or error).split()) or type(error).__name__
