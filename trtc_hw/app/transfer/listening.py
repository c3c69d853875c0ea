"""Capturing at the users, and decoding on another thread while the next burst plays."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from dataclasses import dataclass, field, replace

from trtc_hw.air import AirFormat, Packet, Reception, find_packets
from trtc_hw.app.sources import Source
from trtc_hw.app.transfer.recording import CaptureRecorder
from trtc_hw.arrays import ComplexArray

_LEAST_LATENCY_S = 0.01  # for the jitter of a stream that is quick


@dataclass(eq=False)
class Listener:
    """One user during a transfer. It holds only packets that are those of `file`."""

    user: int
    reception: Reception
    file: Sequence[Packet]
    payloads: dict[int, bytes] = field(default_factory=dict)
    keep: Callable[["Listener", Mapping[int, bytes]], None] = lambda listener, new: None
    recorder: CaptureRecorder | None = None
    doubted: bool = False  # The test bursts gave no hope, so one silent burst is enough.
    air_time_s: float = 0.0  # of the bursts that it listened to
    given_up_after: int = 0  # tries
    short_captures: int = 0
    foreign_packets: int = 0
    silent_bursts: int = 0  # in a row
    tries: Counter[int] = field(default_factory=Counter)  # by packet number

    def __post_init__(self) -> None:
        self.reception.payloads = dict(self.payloads)

    def lacks(self, number: int) -> bool:
        return not self.given_up_after and number not in self.payloads

    def decode(self, samples: ComplexArray, rate_hz: float, sent: Sequence[Packet]) -> None:
        reception, count, file = self.reception, self.reception.packet_count, self.file
        before = reception.payloads
        reception.listen(samples, rate_hz, sent)
        heard = reception.payloads
        # A `Reception` starts afresh on a packet of another file, such as one in old samples.
        numbers = heard.keys() - (self.payloads.keys() if heard is before else set())
        new = {n: heard[n] for n in numbers if n < len(file) and heard[n] == file[n].payload}
        self.foreign_packets += len(numbers) - len(new)
        self.payloads |= new
        reception.packet_count, reception.payloads = count, dict(self.payloads)
        self.keep(self, new)
        if self.recorder is not None:
            self.recorder.append(samples, reception)

    def count_try(self, numbers: Sequence[int], most_tries: int) -> None:
        """Call this once a burst of these packets is decoded. The listener may then give up."""
        lost = [number for number in numbers if self.lacks(number)]
        self.tries.update(lost)
        self.silent_bursts = self.silent_bursts + 1 if len(lost) == len(numbers) else 0
        tries = max([self.silent_bursts, *(self.tries[number] for number in lost)])
        if lost and (tries >= most_tries or (self.doubted and self.silent_bursts)):
            self.given_up_after = tries
        self.doubted = False


class Receivers:
    """A source's radios, and one thread that decodes their captures in order."""

    def __init__(self, decoder: ThreadPoolExecutor, source: Source, latency_s: float) -> None:
        self._decoder, self._source = decoder, source
        self._most_latency_s = self._latency_s = latency_s

    @property
    def is_hurried(self) -> bool:
        """Whether less of a stream is dropped than the bench file says may be old."""
        return self._latency_s < self._most_latency_s

    def measure_latency(
        self, sent: Mapping[int, tuple[AirFormat, Sequence[Packet]]], seconds: float
    ) -> None:
        """Call this as a burst of new packets starts. `sent` has them for each user.

        No stream is older than the time at which it shows the first one. From now on twice that
        is dropped, and a little more. Nothing changes if a user does not hear them soon enough.
        """
        read, rate_hz = self._source.read_after, self._source.sample_rate_hz
        assert read is not None
        hurried = replace(self._source, read=lambda user, seconds: read(user, seconds, 0.0))
        captures = hurried.read_all(list(sent), seconds + self._most_latency_s / 2)
        oldest_s = 0.0
        for samples, (air, packets) in zip(captures, sent.values(), strict=True):
            new = (x.start_s for x in find_packets(samples, rate_hz, air) if x.packet in packets)
            oldest_s = max(oldest_s, next(new, math.inf))
        self._latency_s = min(2 * oldest_s + _LEAST_LATENCY_S, self._most_latency_s)

    def slow_down(self) -> None:
        """After a loss, which old samples may have caused."""
        self._latency_s = min(2 * self._latency_s, self._most_latency_s)

    def due_s(self, users: int, seconds: float) -> float:
        """The least time that real radios take for these captures."""
        return (seconds + self._latency_s) * (min(users, 1) if self._source.concurrent else users)

    def capture(
        self, listeners: Sequence[Listener], seconds: float, burst: Sequence[Sequence[Packet]]
    ) -> list[Future[None]]:
        """Each capture is passed on as it arrives, so that another radio's fault cannot lose it."""
        source = self._source

        def read(user: int) -> ComplexArray:
            if source.read_after is None:
                return source.read(user, seconds)
            return source.read_after(user, seconds, self._latency_s)

        def pass_on(listener: Listener, samples: ComplexArray) -> Future[None]:
            listener.short_captures += samples.size < 0.98 * seconds * source.sample_rate_hz
            sent = burst[listener.reception.air.group]
            return self._decoder.submit(listener.decode, samples, source.sample_rate_hz, sent)

        if not source.concurrent or len(listeners) < 2:
            return [pass_on(each, read(each.user)) for each in listeners]
        pool = ThreadPoolExecutor(len(listeners))
        try:
            reads = {pool.submit(read, each.user): each for each in listeners}
            return [pass_on(reads[done], done.result()) for done in as_completed(reads)]
        finally:  # After a fault or a signal, the bench is made safe without waiting for the rest.
            pool.shutdown(wait=False)
