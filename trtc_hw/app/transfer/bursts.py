"""Playing air packets in bursts, listening to them, and sending lost ones again."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import cycle, islice
from time import perf_counter, sleep

import numpy as np

from trtc_hw.air import Packet, Reception, packet_labels
from trtc_hw.app.sources import Source
from trtc_hw.app.transfer.plan import TransferPlan
from trtc_hw.arrays import ComplexArray, IntArray
from trtc_hw.devices import Surface
from trtc_hw.mapping.model.frames import table_labels

# Each group's packets. All groups have equally many in a burst.
Burst = Sequence[Sequence[Packet]]


class Transmitter:
    """Plays bursts on a surface, and adds up their air time."""

    def __init__(self, surface: Surface, plan: TransferPlan) -> None:
        self.plan, self.bursts, self.air_time_s = plan, 0, 0.0
        self._surface, self._has_whole_table = surface, False

    def play(self, burst: Burst) -> float:
        """Start looping `burst`, and return how many seconds a receiver must listen."""
        plan = self.plan
        labels = np.array(
            [
                np.concatenate([packet_labels(packet, air) for packet in packets])
                for packets, air in zip(burst, plan.formats, strict=True)
            ]
        )
        if plan.whole_table:
            if not self._has_whole_table:
                self._upload(table_labels(plan.mapped.constellations))
                self._has_whole_table = True
            sequence = np.ravel_multi_index(tuple(labels), plan.mapped.sizes)
        else:
            used, sequence = np.unique(labels, axis=1, return_inverse=True)
            self._upload(used)
        self._surface.play(sequence.ravel().tolist(), plan.slot_s, plan.periods)
        self.bursts += 1
        self.air_time_s += labels.shape[1] * plan.symbol_s
        return plan.listening_s(len(burst[0]))

    def _upload(self, labels: IntArray) -> None:
        self._surface.upload(self.plan.mapped.encode(labels)[:, self.plan.tiles])


@dataclass(eq=False)
class Listener:
    """One user during a transfer."""

    user: int
    reception: Reception
    record: Callable[[ComplexArray], None] = lambda samples: None
    air_time_s: float = 0.0  # of the bursts that it listened to
    unwaited_s: float = 0.0  # of samples that came faster than real time, as simulated ones do
    given_up: bool = False
    short_captures: int = 0
    tries: Counter[int] = field(default_factory=Counter)  # by packet number

    def lacks(self, number: int) -> bool:
        return not self.given_up and number not in self.reception.payloads

    def listen(self, source: Source, seconds: float, sent: Sequence[Packet]) -> None:
        start_s = perf_counter()
        samples = source.read(self.user, seconds)
        self.unwaited_s += max(0, samples.size / source.sample_rate_hz - (perf_counter() - start_s))
        self.short_captures += samples.size < 0.98 * seconds * source.sample_rate_hz
        self.record(samples)
        self.reception.listen(samples, source.sample_rate_hz, sent)


def deliver(
    transmitter: Transmitter,
    source: Source,
    files: Sequence[Sequence[Packet]],
    listeners: Sequence[Listener],
    most_tries: int,
    advance: Callable[[], None],
) -> None:
    """Send bursts until each listener has its file, or has missed one packet `most_tries` times."""
    while True:
        wanted = [
            _wanted(len(packets), listeners, group, transmitter.plan.burst_packets)
            for group, packets in enumerate(files)
        ]
        if not any(wanted):
            return
        burst, before_s = _burst(files, wanted, transmitter.bursts), transmitter.air_time_s
        seconds = transmitter.play(burst)
        for listener in listeners:
            group = listener.reception.air.group
            if lacking := [number for number in wanted[group] if listener.lacks(number)]:
                listener.listen(source, seconds, burst[group])
                listener.air_time_s += transmitter.air_time_s - before_s
                listener.tries.update(lacking)
                lost = [listener.tries[number] for number in lacking if listener.lacks(number)]
                listener.given_up = max(lost, default=0) >= most_tries
                advance()


def broadcast(
    transmitter: Transmitter, files: Sequence[Sequence[Packet]], advance: Callable[[int, int], None]
) -> None:
    """Send every packet with nobody listening. Each burst loops long enough for any receiver."""
    step, longest = transmitter.plan.burst_packets, max(map(len, files))
    for first in range(0, longest, step):
        wanted = [range(len(packets))[first : first + step] for packets in files]
        sleep(transmitter.play(_burst(files, wanted, transmitter.bursts)))
        advance(min(longest, first + step), longest)


def _wanted(count: int, listeners: Sequence[Listener], group: int, most: int) -> list[int]:
    """The first packets of a group's file that any of its listeners lacks."""
    own = [listener for listener in listeners if listener.reception.air.group == group]
    lacking = (n for n in range(count) if any(listener.lacks(n) for listener in own))
    return list(islice(lacking, most))


def _burst(files: Sequence[Sequence[Packet]], wanted: Sequence[Sequence[int]], turn: int) -> Burst:
    """A group with less to send repeats its packets.

    Each sending is whitened anew, so that a packet is not lost twice to the same bad frames.
    """
    length = max(map(len, wanted))
    return [
        [
            replace(packets[number], whitening_key=(37 * turn + place) % 256)
            for place, number in enumerate(islice(cycle(numbers or range(len(packets))), length))
        ]
        for packets, numbers in zip(files, wanted, strict=True)
    ]
