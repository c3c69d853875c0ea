"""A VISA connection with deadlines and a byte log, which can be dropped and made again."""

import io
import time
from contextlib import nullcontext, redirect_stdout, suppress
from typing import TYPE_CHECKING, Literal

from trtc_hw.drivers.recovery import LinkFault, unexpected
from trtc_hw.drivers.trace import Trace
from trtc_hw.drivers.visa.sockets import tune_sockets
from trtc_hw.errors import InputError

if TYPE_CHECKING:
    from pyvisa.resources import MessageBasedResource

_MAX_REPLY_BYTES = 2**24
_LINE_BYTES = 4096
# A multiple of 16, as payloads are, so that no read is full exactly where a block ends.
_BLOCK_BYTES = 2**16
_END_ALONE_S = 0.5
_PADDING = b" \t\r\n\0"  # A Siglent analyser pads some replies with NUL bytes.


class Block(bytes):
    """The payload of a binary block, as opposed to a line of text."""


class _Silence(Exception):
    """A read gave nothing. The argument is the cause, unless that was a timeout."""


class VisaLink:
    """Sends one message a line, and reads lines and binary blocks.

    Each transport of pyvisa-py raises errors of its own, `RuntimeError` and bare `Exception`
    among them, so every error of a VISA call becomes a `LinkFault`. The driver adds the
    instrument's name to it. `device` is its name in the byte log.
    """

    def __init__(
        self, address: str, library: str, trace: Trace | None, device: str = "vna"
    ) -> None:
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
        self._trace, self._device = trace, device
        self._visa_error = pyvisa.Error
        self._resource: MessageBasedResource | None = None
        self._timeout_s: float | None = None
        self._has_end = False  # whether the link marks a message's end, as all but raw ones do
        self._stops_at_line_feed = True
        self._line_end_is_due = False  # whether the last block's line end may still be unread
        # These two are learnt from the instrument's replies.
        self._ends_lines_by_end = False
        self._ends_blocks_by_line = False

    def connect(self, timeout_s: float) -> None:
        """Drop any old connection, and with it any reply that is still on its way."""
        from pyvisa.resources import SerialInstrument

        self.close()
        try:
            self._resource = resource = self._open(timeout_s)
            self._set_timeout(timeout_s)
            resource.read_termination = "\n"
            self._stops_at_line_feed = True
            self._line_end_is_due = self._ends_blocks_by_line = False
            is_socket = resource.resource_class == "SOCKET"
            self._has_end = not is_socket and not isinstance(resource, SerialInstrument)
            tune_sockets(resource)
            if not is_socket:
                # On GPIB, USB and VXI-11 an unread reply outlives the connection. Serial ports
                # have no device clear.
                with suppress(NotImplementedError, OSError, self._visa_error):
                    resource.clear()
        except Exception as error:
            self.close()
            raise LinkFault(f"cannot connect ({_cause(error)})") from error
        self._record("open", b"")

    def write(self, command: str) -> None:
        assert self._resource is not None
        message = command.encode("ascii") + b"\n"
        self._record("sent", message)
        try:
            self._resource.write_raw(message)
        except Exception as error:
            raise LinkFault(f"cannot send {command} ({_cause(error)})") from error

    def read(self, command: str, timeout_s: float, block_bytes: int | None = None) -> bytes:
        """The next reply, which is taken to answer `command`: a line, or a `Block`.

        `block_bytes` is the size of the block that is expected. Without it, a line is.
        """
        try:
            if block_bytes is None:
                return self._read_line(command, timeout_s, self._read_start(timeout_s, _LINE_BYTES))
            return self._read_block(command, timeout_s, block_bytes)
        except _Silence as silence:
            cause = f"({silence})" if silence.args else f"within {timeout_s:.3g} s"
            raise LinkFault(f"no reply to {command} {cause}") from silence

    def close(self) -> None:
        resource, self._resource, self._timeout_s = self._resource, None, None
        if resource is not None:
            with suppress(Exception):
                resource.close()

    def _open(self, timeout_s: float) -> "MessageBasedResource":
        from pyvisa.resources import MessageBasedResource

        # pyvisa-py prints a line if a HiSLIP server prefers overlapped mode, which spoils --json.
        with redirect_stdout(io.StringIO()) if "hislip" in self._address.lower() else nullcontext():
            resource = self._manager.open_resource(self._address, open_timeout=_ms(timeout_s))
        if not isinstance(resource, MessageBasedResource):
            resource.close()
            raise ValueError("this kind of resource takes no text commands")
        return resource

    def _read_start(self, timeout_s: float, limit: int, *, binary: bool = False) -> bytes:
        """The first bytes of a reply, after any line end that the last block left unread."""
        start = self._read_some(timeout_s, limit, binary=binary)
        if self._line_end_is_due:
            self._line_end_is_due = False
            self._ends_blocks_by_line = start.startswith((b"\n", b"\r"))
            start = start.lstrip(b"\r\n") or self._read_some(timeout_s, limit, binary=binary)
        return start

    def _read_line(self, command: str, timeout_s: float, start: bytes) -> bytes:
        deadline = time.monotonic() + timeout_s
        reply = bytearray(last := start)
        while not reply.endswith(b"\n"):
            if len(reply) > _MAX_REPLY_BYTES or time.monotonic() > deadline:
                raise unexpected(command, bytes(reply))
            if not self._has_end or len(last) == _LINE_BYTES:
                last = self._read_some(timeout_s, _LINE_BYTES)
            elif not (last := self._read_after_end(timeout_s)):
                break
            reply += last
        return bytes(reply.strip(_PADDING))

    def _read_after_end(self, timeout_s: float) -> bytes:
        """Any more of a line whose read has ended without a line feed.

        Some libraries end a read when their input runs dry, so this waits once. If nothing comes,
        the instrument ends its lines with END alone.
        """
        if not self._ends_lines_by_end:
            try:
                return self._read_some(min(timeout_s, _END_ALONE_S), _LINE_BYTES)
            except _Silence as silence:
                if silence.args:
                    raise
                self._ends_lines_by_end = True
        return b""

    def _read_block(self, command: str, timeout_s: float, expected_bytes: int) -> bytes:
        """Read "#", a digit d, d digits of length and the payload, however the message then ends.

        A link with END is read in large pieces, which stop there. On the others a read waits for
        its count or a line feed, so it asks only for bytes that are certain to come. A line end
        that is not read here is left for the next reply.
        """
        if self._has_end:
            reply = bytearray(self._read_start(timeout_s, _BLOCK_BYTES, binary=True))
        else:
            reply = bytearray(
                self._read_start(timeout_s, _LINE_BYTES if self._ends_blocks_by_line else 2)
            )

        def read_up_to(size: int, *, binary: bool) -> None:
            while len(reply) < size and (binary or not reply.endswith(b"\n")):
                limit = _BLOCK_BYTES if self._has_end else min(size - len(reply), _BLOCK_BYTES)
                reply.extend(self._read_some(timeout_s, limit, binary=binary or self._has_end))

        if not reply.startswith(b"#"):
            return self._read_line(command, timeout_s, bytes(reply))
        try:
            read_up_to(2, binary=False)
            start = 2 + int(reply[1:2])
            read_up_to(start, binary=False)
            # "#0" starts a block that states no length.
            size = int(reply[2:start]) if start > 2 else expected_bytes
        except ValueError:
            raise unexpected(command, bytes(reply)) from None
        if not 0 <= size < _MAX_REPLY_BYTES:
            raise unexpected(command, bytes(reply))
        read_up_to(start + size, binary=True)
        payload, ending = bytes(reply[start : start + size]), bytes(reply[start + size :])
        if payload[expected_bytes:] in (b"\n", b"\r\n"):
            payload = payload[:expected_bytes]  # Some instruments count the line end.
        if ending not in (b"", b"\r", b"\n", b"\r\n"):
            raise unexpected(command, bytes(reply))
        self._line_end_is_due = not ending.endswith(b"\n")
        return Block(payload)

    def _read_some(self, timeout_s: float, limit: int, *, binary: bool = False) -> bytes:
        """At most `limit` bytes. Unless they are `binary`, a line feed ends the read.

        The limit matters, because pyvisa-py does not time out for as long as bytes arrive.
        """
        from pyvisa.constants import ResourceAttribute, StatusCode

        resource = self._resource
        assert resource is not None
        try:
            self._set_timeout(timeout_s)
            if binary == self._stops_at_line_feed:
                resource.set_visa_attribute(ResourceAttribute.termchar_enabled, not binary)
                self._stops_at_line_feed = not binary
            data = resource.read_bytes(limit, chunk_size=limit, break_on_termchar=True)
        except Exception as error:
            code = getattr(error, "error_code", None)
            if code == StatusCode.error_timeout or isinstance(error, TimeoutError):
                raise _Silence from error
            raise _Silence(_cause(error)) from error
        if not data:
            raise _Silence  # pyvisa-py reads nothing past the end of a HiSLIP message.
        self._record("received", data)
        return data

    def _set_timeout(self, timeout_s: float) -> None:
        assert self._resource is not None
        if timeout_s != self._timeout_s:
            self._resource.timeout = _ms(timeout_s)
            self._timeout_s = timeout_s

    def _record(self, event: Literal["open", "sent", "received"], data: bytes) -> None:
        if self._trace is not None:
            self._trace(self._device, event, data)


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
