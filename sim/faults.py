"""Faults on the wire between a driver and any emulated device."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from enum import StrEnum

import numpy as np

from trtc_hw.errors import InputError
from trtc_hw.sim.emulator import Emulator, Reply

_SPLIT_GAP_S = 0.001


class Fault(StrEnum):
    """The ways in which a `FaultyLink` can spoil one exchange."""

    CORRUPT = "corrupt"  # one bit of the reply flips
    LOST = "lost"  # the device acts, but its reply never arrives
    SPLIT = "split"  # the reply arrives in two pieces
    REPEATED = "repeated"  # the reply arrives twice
    LATE = "late"  # the reply arrives after `late_s`, and those behind it wait
    STALE = "stale"  # the reply is kept back until just before the next one
    DAMAGED_REQUEST = "damaged_request"  # one bit of the request flips
    LOST_REQUEST = "lost_request"  # the request never arrives
    RESET = "reset"  # the device restarts as the request arrives; it needs a reset() method
    HANG_UP = "hang_up"  # the link drops in place of the reply
    SILENCE = "silence"  # neither this reply nor any later one arrives


_OF_REQUESTS = (Fault.DAMAGED_REQUEST, Fault.LOST_REQUEST, Fault.RESET)
_OF_REPLIES = (Fault.CORRUPT, Fault.LOST, Fault.SPLIT, Fault.REPEATED, Fault.LATE, Fault.STALE)
# The faults that leave the device and the link in working order.
TRANSIENT_FAULTS = (*_OF_REPLIES, Fault.DAMAGED_REQUEST, Fault.LOST_REQUEST)


class FaultyLink:
    """An `Emulator` that wraps another and spoils its traffic.

    Each exchange suffers one of `faults` with probability `rate`. `script` maps a reply's number,
    counted from 0 and leaving out greetings, to its fault; a fault of requests strikes the first
    bytes that arrive when that reply is next. `boot_noise` precedes each greeting.
    `injected` lists what has happened, as (reply number, fault).
    """

    def __init__(
        self,
        emulator: Emulator,
        *,
        rate: float = 0.0,
        seed: int = 0,
        faults: Collection[Fault] = TRANSIENT_FAULTS,
        script: Mapping[int, Fault] | None = None,
        late_s: float = 0.1,
        boot_noise: bytes = b"",
    ) -> None:
        if not 0 <= rate <= 1:
            raise InputError(f"the fault rate must be from 0 to 1, not {rate}")
        if rate and not faults:
            raise InputError("a fault rate needs at least one kind of fault")
        self.rate = rate
        self.script = dict(script or {})
        self.replies = 0
        self.injected: list[tuple[int, Fault]] = []
        self._emulator = emulator
        self._faults = sorted(faults)
        self._late_s = late_s
        self._boot_noise = boot_noise
        self._rng = np.random.default_rng(seed)
        self._drawn: Fault | None = None
        self._draw_is_due = True
        self._kept_back: list[Reply] = []
        self._silent = False

    def strike(self, fault: Fault, after: int = 0) -> None:
        """Script `fault` for the next reply, or for the one that is `after` replies later."""
        self.script[self.replies + after] = fault

    def connect(self) -> list[Reply]:
        self._kept_back = []
        noise = [Reply(self._boot_noise)] if self._boot_noise else []
        greeting = self._emulator.connect()
        return [] if self._silent else noise + greeting

    def receive(self, data: bytes) -> list[Reply]:
        sent: list[Reply] = []
        match self._take_fault(of_request=True):
            case Fault.DAMAGED_REQUEST:
                data = self._flip_a_bit(data)
            case Fault.LOST_REQUEST:
                return []
            case Fault.RESET:
                sent += self._reset()
        for reply in self._emulator.receive(data):
            earlier, self._kept_back = self._kept_back, []
            spoilt = self._spoil(reply, self._take_fault(of_request=False))
            self.replies += 1
            self._draw_is_due = True
            if not self._silent:
                sent += earlier + spoilt
        return sent

    def _take_fault(self, of_request: bool) -> Fault | None:
        """Draw once for each exchange, so that faults do not depend on how its bytes arrive."""
        if self._draw_is_due:
            self._draw_is_due = False
            struck = self._rng.random() < self.rate
            self._drawn = self._faults[self._rng.integers(len(self._faults))] if struck else None
        fault = self.script.get(self.replies, self._drawn)
        if fault is None or (fault in _OF_REQUESTS) != of_request:
            return None
        self.script.pop(self.replies, None)
        self._drawn = None
        self.injected.append((self.replies, Fault(fault)))
        return Fault(fault)

    def _spoil(self, reply: Reply, fault: Fault | None) -> list[Reply]:
        match fault:
            case Fault.CORRUPT:
                return [replace(reply, data=self._flip_a_bit(reply.data))]
            case Fault.LOST:
                return []
            case Fault.SPLIT if len(reply.data) > 1:
                cut = int(self._rng.integers(1, len(reply.data)))
                tail = Reply(reply.data[cut:], _SPLIT_GAP_S, reply.hang_up)
                return [Reply(reply.data[:cut], reply.delay_s), tail]
            case Fault.REPEATED:
                return [Reply(reply.data, reply.delay_s), replace(reply, delay_s=0.0)]
            case Fault.LATE:
                return [replace(reply, delay_s=reply.delay_s + self._late_s)]
            case Fault.STALE:
                self._kept_back.append(reply)
                return []
            case Fault.HANG_UP:
                return [Reply(b"", hang_up=True)]
            case Fault.SILENCE:
                self._silent = True
        return [reply]

    def _flip_a_bit(self, data: bytes) -> bytes:
        damaged = bytearray(data)
        if damaged:
            damaged[self._rng.integers(len(damaged))] ^= 1 << int(self._rng.integers(8))
        return bytes(damaged)

    def _reset(self) -> list[Reply]:
        reset = getattr(self._emulator, "reset", None)
        if reset is None:
            raise InputError(f"{type(self._emulator).__name__} has no reset() method")
        return list(reset() or [])
