"""Serve an emulated device on a loopback socket, or on a pty where there is one."""

import os
import selectors
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from trtc_hw.errors import DeviceError
from trtc_hw.sim.emulator import Emulator, Reply

LOOPBACK = "127.0.0.1"
_POLL_S = 0.02


@contextmanager
def serve_socket(emulator: Emulator, port: int = 0) -> Iterator[int]:
    """Listen on loopback and yield the port. A new connection displaces the one before it."""
    try:
        listener = socket.create_server((LOOPBACK, port))
    except OSError as error:
        raise DeviceError(f"cannot listen on {LOOPBACK}:{port}: {error.strerror}") from error
    with listener, in_background(lambda stop: _accept_and_answer(listener, emulator, stop)):
        yield listener.getsockname()[1]


@contextmanager
def serve_pty(emulator: Emulator) -> Iterator[str]:
    """Yield the path of a pseudo-terminal with the device behind it. POSIX only."""
    import tty

    master, slave = os.openpty()
    tty.setraw(slave)

    def send(data: bytes) -> None:
        while data:
            data = data[os.write(master, data) :]

    def answer(stop: threading.Event) -> None:
        with selectors.DefaultSelector() as selector, suppress(OSError):
            selector.register(master, selectors.EVENT_READ)
            alive = _deliver(emulator.connect(), send, stop)
            while alive and not stop.is_set():
                if selector.select(_POLL_S):
                    alive = _deliver(emulator.receive(os.read(master, 65536)), send, stop)
        os.close(master)

    try:
        with in_background(answer):
            yield os.ttyname(slave)
    finally:
        os.close(slave)


@contextmanager
def in_background(work: Callable[[threading.Event], None]) -> Iterator[None]:
    """Run `work` in a thread during the block. Its argument is set when it should stop."""
    stop = threading.Event()
    thread = threading.Thread(target=work, args=(stop,), daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join(timeout=5)


def _accept_and_answer(listener: socket.socket, emulator: Emulator, stop: threading.Event) -> None:
    peer: socket.socket | None = None
    with selectors.DefaultSelector() as selector:
        selector.register(listener, selectors.EVENT_READ)
        while not stop.is_set():
            ready = {key.fileobj for key, _ in selector.select(_POLL_S)}
            alive = True
            try:
                # Serve the old connection first, so that its last commands are not lost.
                if peer is not None and peer in ready:
                    data = peer.recv(65536)
                    alive = bool(data) and _deliver(emulator.receive(data), peer.sendall, stop)
                elif listener in ready and peer is not None:
                    alive = False
                elif listener in ready:
                    peer = listener.accept()[0]
                    selector.register(peer, selectors.EVENT_READ)
                    peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    alive = _deliver(emulator.connect(), peer.sendall, stop)
            except OSError:
                alive = False
            if peer is not None and not alive:
                selector.unregister(peer)
                peer.close()
                peer = None
    if peer is not None:
        peer.close()


def _deliver(replies: list[Reply], send: Callable[[bytes], None], stop: threading.Event) -> bool:
    """Send the replies in order, and say whether the link is still up."""
    for reply in replies:
        if reply.delay_s and stop.wait(reply.delay_s):
            return False
        send(reply.data)
        if reply.hang_up:
            return False
    return True
