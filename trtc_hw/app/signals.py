"""Stopping on a signal without leaving the bench live."""

import ctypes
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

# Those that come from outside and end a process. Windows has only the first three.
_NAMES = "SIGBREAK", "SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGUSR1", "SIGUSR2", "SIGXCPU"
_STOP_SIGNALS: list[int] = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]
_CTRL_CLOSE_EVENT = 2  # Windows' events below this are Ctrl-C and Ctrl-Break, which are signals.


@contextmanager
def signals_as_ctrl_c() -> Iterator[None]:
    """Raise `KeyboardInterrupt` on any stop signal that the program does not handle or ignore."""

    def interrupt(number: int, frame: object) -> None:
        if not isinstance(sys.exception(), KeyboardInterrupt):  # else it is stopping already
            raise KeyboardInterrupt

    defaults = signal.SIG_DFL, signal.default_int_handler
    numbers = (n for n in _STOP_SIGNALS if signal.getsignal(n) in defaults)
    with _handled(numbers, interrupt), _closed_console_as_ctrl_c():
        yield


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold back stop signals during a clean-up, and pass them to their own handlers after it."""
    held: list[int] = []
    # None stands for a handler installed from C, which could not be put back.
    numbers = (n for n in _STOP_SIGNALS if signal.getsignal(n) not in (None, signal.SIG_IGN))
    try:
        with _handled(numbers, lambda number, _: held.append(number)):
            yield
    finally:
        for number in dict.fromkeys(held):
            signal.raise_signal(number)


@contextmanager
def _closed_console_as_ctrl_c() -> Iterator[None]:
    """Windows ends a process as soon as its handler of a closed console returns, or after 5 s.

    Python's own handler returns at once. This one, on Windows' thread, waits for the block to end.
    """
    if sys.platform == "win32":
        finished = threading.Event()

        def on_event(event: int) -> bool:
            if event < _CTRL_CLOSE_EVENT:
                return False
            signal.raise_signal(signal.SIGINT)  # No other signal cuts `time.sleep` short.
            return finished.wait()

        handler = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint)(on_event)
        try:
            ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, True)
            yield
        finally:
            finished.set()  # First, since a handler cannot be removed while it runs.
            ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, False)
    else:
        yield


@contextmanager
def _handled(numbers: Iterable[int], handler: Callable[[int, object], None]) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        numbers = ()  # Python delivers signals to the main thread only.
    before = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier)
