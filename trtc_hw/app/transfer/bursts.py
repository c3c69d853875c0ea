"""Playing air packets in bursts, each made ready while the last one plays, and lost ones again."""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import cycle, islice
from time import perf_counter, sleep

import numpy as np

from trtc_hw.air import Packet, packet_labels
from trtc_hw.app.signals import uninterrupted
from trtc_hw.app.transfer.clock import listening_s
from trtc_hw.app.transfer.listening import Listener, Receivers
from trtc_hw.app.transfer.mapped import Mapped
from trtc_hw.app.transfer.plan import TransferPlan
from trtc_hw.arrays import IntArray
from trtc_hw.devices import Surface
from trtc_hw.mapping.model.frames import table_labels


@dataclass(eq=False)
class Burst:
    plan: TransferPlan
    wanted: Sequence[Sequence[int]]  # each group's packet numbers
    packets: Sequence[Sequence[Packet]]  # equally many in each group
    _made: tuple[IntArray | None, IntArray] | None = None

    @classmethod
    def of(
        cls,
        plan: TransferPlan,
        files: Sequence[Sequence[Packet]],
        wanted: Sequence[Sequence[int]],
        turn: int,
    ) -> "Burst":
        """A group with less to send repeats its packets.

        Each sending is whitened anew, so that a packet is not lost twice to the same bad frames.
        """
        length = max(map(len, wanted))
        packets = [
            [
                replace(file[number], whitening_key=(37 * turn + place) % 256)
                for place, number in enumerate(islice(cycle(numbers or [0]), length))
            ]
            for file, numbers in zip(files, wanted, strict=True)
        ]
        return cls(plan, wanted, packets)

    @property
    def air_time_s(self) -> float:
        return len(self.packets[0]) * self.plan.choice.packet_symbols * self.plan.choice.symbol_s

    @property
    def listening_s(self) -> float:
        return listening_s(len(self.packets[0]), self.air_time_s / len(self.packets[0]))

    def table_and_sequence(self) -> tuple[IntArray | None, IntArray]:
        """The table is None if the sequence plays from the whole one."""
        if self._made is None:
            plan = self.plan
            labels = np.array(
                [
                    np.concatenate([packet_labels(packet, air) for packet in packets])
                    for packets, air in zip(self.packets, plan.formats, strict=True)
                ]
            )
            if plan.choice.whole_table:
                self._made = None, np.ravel_multi_index(tuple(labels), plan.mapped.sizes)
            else:
                used, sequence = np.unique(labels, axis=1, return_inverse=True)
                self._made = plan.mapped.encode(used)[:, plan.tiles], sequence.ravel()
        return self._made


@dataclass
class Tally:
    """Of the bursts that carried the files."""

    bursts: int = 0
    air_time_s: float = 0.0
    wall_time_s: float = 0.0


class Transmitter:
    """Plays bursts on a surface."""

    def __init__(self, surface: Surface) -> None:
        self._surface = surface
        self._stored: Mapped | None = None  # whose whole table the controller has
        self._storing_s = 0.0

    def time_spent_on(self, plan: TransferPlan) -> float:
        """What a test burst has done of this plan's work already."""
        return self._storing_s if plan.choice.whole_table and self._stored is plan.mapped else 0.0

    def play(self, burst: Burst) -> None:
        plan, (table, sequence) = burst.plan, burst.table_and_sequence()
        if table is not None:
            self._stored = None
            self._surface.upload(table)
        elif self._stored is not plan.mapped:
            start_s, mapped = perf_counter(), plan.mapped
            self._surface.upload(mapped.encode(table_labels(mapped.constellations))[:, plan.tiles])
            self._stored, self._storing_s = mapped, perf_counter() - start_s
        self._surface.play(sequence.tolist(), plan.choice.slot_s, plan.choice.periods)

    @contextmanager
    def making_ready(self, burst: Burst | None) -> Iterator[None]:
        """During the block, another thread has the surface. It has let go when the block ends."""
        stop = threading.Event()

        def make_ready(burst: Burst) -> None:
            table, sequence = burst.table_and_sequence()
            stage_ahead = getattr(self._surface, "stage_ahead", None)
            if stage_ahead is not None and not burst.plan.limits.is_mega:
                stage_ahead(sequence if table is None else table, stop)

        pool = ThreadPoolExecutor(1)
        try:
            ready = None if burst is None else pool.submit(make_ready, burst)
            yield
            if ready is not None:
                ready.result()
        finally:
            with uninterrupted():
                stop.set()
                pool.shutdown()


@dataclass
class _Played:
    """A burst whose captures are being decoded."""

    lacking: dict[Listener, list[int]]
    decodings: list[Future[None]]
    hurried: bool  # Its captures may have begun too soon, so a loss is not counted as a try.


class _Backlog:
    """The packets that are still to be sent. Lost ones go first."""

    def __init__(
        self, plan: TransferPlan, files: Sequence[Sequence[Packet]], listeners: Sequence[Listener]
    ) -> None:
        self._plan, self._files, self._listeners, self._turn = plan, files, listeners, 0
        self._queues = [deque(range(len(file))) for file in files]

    def take(self, most: int) -> Burst | None:
        wanted: list[list[int]] = []
        for group, queue in enumerate(self._queues):
            own = [each for each in self._listeners if each.reception.air.group == group]
            wanted.append([])
            while queue and len(wanted[-1]) < most:
                number = queue.popleft()
                wanted[-1] += [number] * any(each.lacks(number) for each in own)
        self._turn += 1
        return Burst.of(self._plan, self._files, wanted, self._turn) if any(wanted) else None

    def lacking(self, burst: Burst) -> dict[Listener, list[int]]:
        return {
            each: numbers
            for each in self._listeners
            if (numbers := list(filter(each.lacks, burst.wanted[each.reception.air.group])))
        }

    def settle(self, played: _Played, most_tries: int) -> bool:
        """Queue again what was lost, and return whether anything was."""
        for decoding in played.decodings:
            decoding.result()
        lost: list[set[int]] = [set() for _ in self._queues]
        for each, numbers in played.lacking.items():
            lost[each.reception.air.group].update(filter(each.lacks, numbers))
            if not played.hurried:
                each.count_try(numbers, most_tries)
        for queue, again in zip(self._queues, lost, strict=True):
            queue.extendleft(sorted(again, reverse=True))
        return any(lost)


def deliver(
    transmitter: Transmitter,
    receivers: Receivers,
    plan: TransferPlan,
    files: Sequence[Sequence[Packet]],
    listeners: Sequence[Listener],
    most_tries: int,
    tally: Tally,
    advance: Callable[[], None],
) -> None:
    """Send bursts until each listener has its file, or has missed one packet `most_tries` times.

    While a burst is captured, the one before it is decoded and the one after it is made ready.
    """
    backlog, upcoming, previous = _Backlog(plan, files, listeners), None, None
    most, doubtful = plan.burst_packets, any(each.doubted for each in listeners)

    def settle(played: _Played | None) -> None:
        if played is not None and backlog.settle(played, most_tries):
            receivers.slow_down()

    while True:
        start_s, unwaited_s, played = perf_counter(), 0.0, None
        burst = upcoming or backlog.take(1 if doubtful else most)
        if burst is None and previous is None:
            return
        upcoming = None
        try:
            if burst is not None and (lacking := backlog.lacking(burst)):
                transmitter.play(burst)
                tally.bursts += 1
                tally.air_time_s += burst.air_time_s
                for each in lacking:
                    each.air_time_s += burst.air_time_s
                due_s = perf_counter() + receivers.due_s(len(lacking), burst.listening_s)
                upcoming = None if doubtful else backlog.take(most)
                with transmitter.making_ready(upcoming):
                    decodings = receivers.capture(list(lacking), burst.listening_s, burst.packets)
                    played = _Played(lacking, decodings, receivers.is_hurried)
                    if doubtful:  # Find out before any more is sent.
                        previous, played = played, None
                    settle(previous)
                unwaited_s = max(0, due_s - perf_counter())  # A simulation may be quicker.
            else:
                settle(previous)
        finally:
            tally.wall_time_s += perf_counter() - start_s + unwaited_s
        previous, doubtful = played, False
        advance()


def broadcast(
    transmitter: Transmitter,
    plan: TransferPlan,
    files: Sequence[Sequence[Packet]],
    tally: Tally,
    advance: Callable[[int, int], None],
) -> None:
    """Send every packet with nobody listening. Each burst loops long enough for any receiver."""
    step, longest = plan.burst_packets, max(map(len, files))
    bursts = (
        Burst.of(plan, files, [range(len(file))[first : first + step] for file in files], first)
        for first in range(0, longest, step)
    )
    upcoming = next(bursts, None)
    while (burst := upcoming) is not None:
        start_s, upcoming = perf_counter(), next(bursts, None)
        transmitter.play(burst)
        with transmitter.making_ready(upcoming):
            sleep(burst.listening_s)
        tally.bursts += 1
        tally.air_time_s += burst.air_time_s
        tally.wall_time_s += perf_counter() - start_s
        advance(min(longest, tally.bursts * step), longest)
