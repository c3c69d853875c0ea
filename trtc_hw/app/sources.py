"""Where each user's samples come from: a callback, a ZeroMQ stream or the VNA."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from trtc_hw.app.bench import Bench
from trtc_hw.app.callbacks import call, load_callback
from trtc_hw.arrays import ComplexArray
from trtc_hw.devices import Analyser
from trtc_hw.drivers.capture.zeromq import read_stream
from trtc_hw.errors import DeviceError, InputError

MOST_SAMPLES = 2**23  # that one capture is planned to have


@dataclass(frozen=True)
class Source:
    sample_rate_hz: float
    read: Callable[[int, float], ComplexArray]  # for a user's number, and seconds
    most_samples: int = MOST_SAMPLES
    concurrent: bool = False  # `read` may be called for several users at once
    # A stream's `read`, with a third argument: the seconds to drop in place of capture.latency_s.
    read_after: Callable[[int, float, float], ComplexArray] | None = None

    def read_all(self, users: Sequence[int], seconds: float) -> list[ComplexArray]:
        """A capture for each of these users: all at once if the source allows it, or in turn."""
        if not self.concurrent or len(users) < 2:
            return [self.read(user, seconds) for user in users]
        pool = ThreadPoolExecutor(len(users))
        try:
            return list(pool.map(lambda user: self.read(user, seconds), users))
        finally:  # After a fault or a signal, the bench is made safe without waiting for the rest.
            pool.shutdown(wait=False)


def radio_source(bench: Bench, moved: bool) -> Source | None:
    """The bench's callback or stream, if it has one. `moved` says that one antenna visits all."""
    settings, users = bench.settings.capture, bench.settings.users
    if settings is None or settings.vna:
        return None
    rate_hz = settings.sample_rate_hz
    assert rate_hz is not None
    if settings.callback is not None:
        capture = load_callback(settings.callback, bench)

        def from_callback(user: int, seconds: float) -> ComplexArray:
            samples = call("capture callback", capture, users[user].name, seconds)
            return _checked(samples, "the capture callback", users[user].name)

        return Source(rate_hz, from_callback, concurrent=settings.concurrent)

    addresses = (settings.zeromq,) if isinstance(settings.zeromq, str) else settings.zeromq or ()
    if moved and len(addresses) == 1:
        addresses *= len(users)
    if len(addresses) != len(users):
        raise InputError(
            f"{bench.path}: capture.zeromq has {len(addresses)} address(es) for {len(users)} "
            "users; give one for each, or one for an antenna that [probe] moves between them"
        )

    def from_stream(
        user: int, seconds: float, latency_s: float = settings.latency_s
    ) -> ComplexArray:
        samples = read_stream(
            addresses[user],
            math.ceil(seconds * rate_hz),
            skip=round(latency_s * rate_hz),
            timeout_s=settings.timeout_s,
        )
        return _checked(samples, f"the ZeroMQ stream at {addresses[user]}", users[user].name)

    return Source(rate_hz, from_stream, concurrent=True, read_after=from_stream)


def vna_source(bench: Bench, analyser: Analyser | None) -> Source:
    """CW time sweeps of each user's parameter."""
    from trtc_hw.drivers.vna import TimeSweepAnalyser

    settings, users = bench.settings.capture, bench.settings.users
    assert settings is not None
    if not isinstance(analyser, TimeSweepAnalyser):
        raise InputError(
            f"{bench.path}: capture.vna needs a VNA with a CW time sweep, at vna.resource"
        )
    most_points, rate_hz = analyser.time_sweep_limits(settings.sample_rate_hz)

    def from_sweep(user: int, seconds: float) -> ComplexArray:
        points = math.ceil(seconds * rate_hz)
        samples, true_hz = analyser.time_sweep(
            users[user].parameter, points, settings.sample_rate_hz
        )
        if abs(true_hz / rate_hz - 1) > 0.005:
            raise DeviceError(
                f"the VNA swept at {true_hz:g} points a second, but had promised {rate_hz:g}"
            )
        return _checked(samples, "the VNA's time sweep", users[user].name)

    return Source(rate_hz, from_sweep, most_points)


def _checked(samples: object, what: str, user_name: str) -> ComplexArray:
    try:
        array = np.asarray(samples)
    except ValueError:  # rows of different lengths
        array = np.asarray(None)
    if array.ndim == 2 and 1 in array.shape:  # some SDR libraries give a row for each channel
        array = array.ravel()
    if array.ndim != 1 or (array.size and array.dtype.kind != "c"):
        found = f"{array.dtype} values of shape {array.shape}" if array.ndim else repr(samples)[:60]
        raise DeviceError(f"{what} gave {found} for {user_name}, not one row of complex samples")
    if not np.isfinite(array).all():
        raise DeviceError(f"{what} gave NaN or infinity for {user_name}")
    return array if array.size else np.empty(0, dtype=complex)
