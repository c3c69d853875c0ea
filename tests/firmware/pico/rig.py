"""The Pico's image in rp2040py, wired as docs/firmware.md says, as an `Emulator`.

Time passes only while a request is served or a test asks for it. The chip starts from its boot ROM.
"""

import threading
from collections import deque
from contextlib import contextmanager

import numpy as np

from tests.drivers.surface.rigs import ONE_BIT, rig_around
from tests.firmware import builds
from tests.firmware.boards import Shown
from trtc_hw.drivers.surface import Wiring
from trtc_hw.sim.emulator import Reply

CLOCK_HZ = 125e6
FIRST_DATA, CLOCK, LATCH, SYNC, DISABLE, FIRST_RETURN, FIRST_JUMPER = 2, 10, 11, 12, 13, 14, 26
LOW, HIGH = 0, 1
BREAK = 1 << 10
_LONGEST_COMMAND_CYCLES = 60_000_000


class _Line(deque):
    """Stands in for the UART's receive FIFO, with no limit on its length."""

    full = False
    push, pull, reset = deque.append, deque.popleft, deque.clear

    @property
    def empty(self):
        return not self


class Chain:
    """74HC595 registers in a row. They wake up holding anything."""

    def __init__(self, outputs):
        self.outputs = outputs
        self.shifted = self.latched = int.from_bytes(b"\xa7" * 300, "big") % 2**outputs
        self.returns = lambda: self.shifted >> self.outputs - 1 & 1  # None is no wire


class Pico:
    """`shown` and `sync_edges` are as in boards.py.

    With `byte_cycles`, bytes arrive at that pace and may overrun the UART's FIFO, and PIO is
    stepped cycle by cycle beside the processor. Without it the emulator is far quicker, but PIO
    falls behind while the processor runs: the bits are right and their times are not.
    """

    def __init__(self, image, lines, latch, chains):
        from rp2040py.device.bootrom import BOOTROM_B1
        from rp2040py.device.load_flash import load_uf2
        from rp2040py.execute_batch import execute_batch
        from rp2040py.simulator import Simulator

        self._simulator, self._execute_batch = Simulator(), execute_batch
        self.chip = chip = self._simulator.rp2040
        chip.logger = self
        chip.load_bootrom(BOOTROM_B1)
        load_uf2(image, chip)
        self._lines, self._latch, self._lock = lines, latch, threading.Lock()
        self._used = [len(part) for part in np.array_split(np.arange(lines + -lines % 8), chains)]
        self.chains = [Chain(used + -used % 8) for used in self._used]
        self.shown, self.sync_edges, self.clock_edges, self.complaints = [], [], None, set()
        self.latch_edges = []
        self.byte_cycles, self.enabled, self.latch_count = None, False, 0
        self.return_wires, self.on_pulse, self._idle_from = False, lambda: None, None
        self._sent, self._until, self._idle_cycles = bytearray(), lambda: False, 0
        self._uart, self._pio = chip.uart[0], chip.pio[0]
        self._uart.rx_fifo, self._uart.on_byte = _Line(), self._on_byte
        for bit in range(3):
            if chains - 1 >> bit & 1:
                chip.gpio[FIRST_JUMPER + bit].set_input_value(False)
        chip.gpio[CLOCK].add_listener(self._on_clock)
        chip.gpio[LATCH].add_listener(self._on_latch)
        chip.gpio[SYNC].add_listener(self._on_sync)
        chip.gpio[DISABLE].add_listener(self._on_disable)
        self._data_pins = chip.gpio[FIRST_DATA : FIRST_DATA + chains]

    def warning(self, component, message):
        self.complaints.add(component)

    error = warning

    def debug(self, component, message):
        pass

    info = debug

    @property
    def cycle(self):
        return round(self.chip.clock.nanos / 8) + self._idle_cycles + self._pio_cycles_idling()

    @property
    def baud(self):
        return self._uart.baud_rate

    @property
    def playing(self):
        return self.chip.pio[1].machines[0].enabled

    def connect(self):
        return []

    def reset(self):
        with self._lock:
            self.chip.reset(preserve_flash=True)
            self.enabled = False
            earlier = set(self.complaints)
            self._run_until(lambda: self._answered, 2_000_000)
            self.complaints = earlier  # The boot ROM uses registers that rp2040py lacks.
            return self._replies()

    def receive(self, data):
        """`data` may hold `BREAK` among its bytes."""
        with self._lock:
            if self.byte_cycles is None:
                self._uart.rx_fifo.extend(data)
            else:
                for byte in data:
                    self._run_exactly(self.byte_cycles)
                    assert len(self._uart.rx_fifo) < 32, "the UART's FIFO has overrun"
                    self._uart.rx_fifo.append(byte)
            self._run_until_polling()
            return self._replies()

    def step(self, slots=1):
        """Let slots pass with the processor halted, which shows that playing does not need it."""
        if not self.playing:
            self.wait(100)
            return
        with self._lock:
            end = self.latch_count + slots
            self._idle_from = self._pio.cycle_fp
            self.chip.core.waiting = True
            self._run_until(lambda: self.latch_count >= end, slots * 2_000_000)
            self.chip.core.waiting = False
            self._idle_cycles, self._idle_from = self._idle_cycles + self._pio_cycles_idling(), None

    def wait(self, microseconds):
        with self._lock:
            self._run_exactly(round(microseconds * CLOCK_HZ / 1e6))

    def _pio_cycles_idling(self):
        """The emulator's clock stands still while the processor is halted, but PIO's runs on."""
        return 0 if self._idle_from is None else self._pio.cycle_fp - self._idle_from >> 8

    def _run_until_polling(self):
        """Run until the main loop has twice found the UART empty, and so has nothing to do."""
        uart, polls = self._uart, []
        read = type(uart).read_uint32

        def counting(offset):
            if offset == 0x18 and not uart.rx_fifo:
                polls.append(len(self._sent))
                self._check()
            return read(uart, offset)

        def idle():
            return len(polls) > 3 and polls[-4] == polls[-1]

        uart.read_uint32 = counting
        try:
            if self.byte_cycles is None:
                self._run_until(idle, _LONGEST_COMMAND_CYCLES)
            while not idle():
                self._run_exactly(50)
        finally:
            del uart.read_uint32

    def _run_until(self, condition, most_cycles):
        self._until, self._simulator.stopped = condition, False
        end = self.cycle + most_cycles
        while not condition():
            assert self.cycle < end, f"the firmware is stuck at {self.chip.core.pc:#x}"
            self._execute_batch(self._simulator, 1)
        self._until = lambda: False

    def _run_exactly(self, cycles):
        core, tick, (first, second) = self.chip.core, self.chip.clock.tick, self.chip.pio
        while cycles > 0:
            taken = core.execute_instruction()
            cycles -= taken
            if first.stopped:
                tick(8 * taken)
                continue
            for _ in range(taken):
                tick(8)
                first.advance(1)
                second.advance(1)

    def _check(self):
        if self._until():
            self._simulator.stopped = True

    @property
    def _answered(self):
        return len(self._sent) > 2 and self._sent[-1] == 0

    def _replies(self):
        sent, self._sent = bytes(self._sent), bytearray()
        return [Reply(sent)] if sent else []

    def _on_byte(self, byte):
        self._sent.append(byte)
        self._check()

    def _on_clock(self, level, before):
        if self.clock_edges is not None:
            self.clock_edges.append(self.cycle)
        if level != HIGH:
            return
        for chain, pin in zip(self.chains, self._data_pins, strict=True):
            chain.shifted = (chain.shifted << 1 | (pin.value == HIGH)) & (1 << chain.outputs) - 1
        if self.return_wires:
            for number, chain in enumerate(self.chains):
                if chain.returns:
                    self.chip.gpio[FIRST_RETURN + number].set_input_value(bool(chain.returns()))

    def _on_latch(self, level, before):
        if HIGH in (level, before):
            self.latch_edges.append(self.cycle)
        if level == HIGH:
            for chain in self.chains:
                chain.latched = chain.shifted
            self.latch_count += 1
            self._show()
            self._check()

    def _on_sync(self, level, before):
        if HIGH in (level, before):
            self.sync_edges.append(self.cycle)
        if level == HIGH:
            self.on_pulse()

    def _on_disable(self, level, before):
        self.enabled = level == LOW  # A resistor pulls the pin high unless it is driven.
        self._show()

    def _show(self):
        if not self.enabled:
            return
        number = 0
        for chain, used in zip(self.chains[::-1], self._used[::-1], strict=True):
            number = number << used | chain.latched % 2**used
        data = np.frombuffer(number.to_bytes(sum(self._used) // 8, "big"), np.uint8)
        bits = np.unpackbits(data)[-self._lines :].astype(np.int8)
        self.shown.append(Shown(self.cycle, self.chip.gpio[SYNC].value == HIGH, bits))
        self._latch(bits)


@contextmanager
def pico(lines, latch=None, *, chains=1, options=()):
    """On leaving, the firmware must have used no register that rp2040py does not know."""
    board = Pico(builds.pico_image(*options), lines, latch or (lambda bits: None), chains)
    board.greeting = board.reset()
    yield board
    assert not board.complaints, board.complaints


@contextmanager
def pico_rig(lines, chains, options=()):
    latched, wiring = [], Wiring(1, lines, ONE_BIT)
    with (
        pico(lines, latched.append, chains=chains, options=options) as board,
        rig_around("trtc", wiring, board, latched, options={"timeout_s": 60}) as rig,
    ):
        yield rig
