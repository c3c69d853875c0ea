"""Samples from a ZeroMQ publisher, such as GNU Radio's ZMQ PUB Sink."""

import numpy as np

from trtc_hw.arrays import ComplexArray
from trtc_hw.errors import DeviceError, InputError

_SAMPLE = np.dtype("<c8")
_TAG_HEADER = b"\xf0\x5f\x01"  # how GNU Radio starts a message that carries tags
_LONGEST_POLL_MS = 2**31 - 1  # ZeroMQ takes a C int
_LONGEST_KEY = 255


def read_stream(address: str, count: int, *, skip: int = 0, timeout_s: float = 5.0) -> ComplexArray:
    """`count` samples, after `skip` others, from messages of 32-bit float pairs.

    Each call subscribes anew, so that it gets nothing that was published before it.
    """
    import zmq

    samples, filled = np.empty(count, _SAMPLE), 0
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.setsockopt(zmq.LINGER, 0)
        socket.setsockopt(zmq.RCVHWM, 0)  # a limit would drop samples without a word
        socket.subscribe(b"")
        try:
            socket.connect(address)
        except zmq.ZMQError as error:
            raise InputError(
                f"{address!r} is not a ZeroMQ address such as tcp://127.0.0.1:5555: {error}"
            ) from error
        empty = 0
        while filled < count:
            if not socket.poll(round(min(1000 * timeout_s, _LONGEST_POLL_MS))) or empty > 1000:
                raise DeviceError(
                    f"the ZeroMQ stream at {address} sent no samples for {timeout_s:g} s, after "
                    f"{filled:,} of {count:,}: check that the flowgraph runs, with a PUB sink"
                )
            block = _samples_in(socket.recv_multipart(), address)
            empty = 0 if block.size else empty + 1
            wanted, skip = block[skip:][: count - filled], max(0, skip - block.size)
            samples[filled : filled + wanted.size] = wanted
            filled += wanted.size
    return samples


def _samples_in(parts: list[bytes], address: str) -> ComplexArray:
    """The samples of all a message's parts. A short first part of text is the publisher's key."""
    key = parts[0].removesuffix(b"\0")
    is_text = key.isascii() and key.decode().isprintable() and len(key) <= _LONGEST_KEY
    message = b"".join(parts[1:] if is_text and len(parts) > 1 else parts)
    tagged = message.startswith(_TAG_HEADER) and message[12:19] == bytes(7)
    if tagged or len(message) % _SAMPLE.itemsize:
        raise DeviceError(
            f"the ZeroMQ stream at {address} sent a message of {len(message)} bytes that is not "
            "plain complex samples: set the sink's type to complex and Pass Tags to No, and "
            "let any key be text"
        )
    return np.frombuffer(message, _SAMPLE)
