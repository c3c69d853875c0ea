"""Simulated radios at the users. They sample what the emulated controller is playing."""

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np

from trtc_hw.arrays import ComplexArray, FloatArray, IntArray
from trtc_hw.errors import InputError
from trtc_hw.sim.impairments import Impairments, Oscillator, impairments_of
from trtc_hw.sim.physics import World, _ports
from trtc_hw.sim.server import LOOPBACK, in_background
from trtc_hw.sim.surfaces.framed import FramedController
from trtc_hw.units import dbm_to_w

SAMPLE_RATE_HZ = 48e3
CLOCK_ERROR = 0.005  # of a board with a ceramic resonator, either way
CRYSTAL_CLOCK_ERROR = 30e-6
# The plain radio, which has no `Impairments`, has these two flaws alone.
CARRIER_OFFSET = 0.1  # the largest, as a share of the sample rate
DC_SPIKE = 10.0  # times the RMS of the signal
NOISE_PERIOD_S = 1.6e-3  # of the default codes: a link's noise is that in this time
_PAUSE_S = 0.02, 0.1  # the simulated time between two captures is drawn from this range
_JITTER_RATE_HZ = 200e3
_ECHO_PATHS = 8
_BLOCK_SAMPLES = 8192
_PIECE_SAMPLES = 2**15  # Longer reads are made in pieces, which stay in the processor's cache.
_RATES_HZ = SAMPLE_RATE_HZ, 250e3, 500e3, 1e6, 2e6

# Gives the next samples, as many as it is asked for.
Stream = Callable[[int], ComplexArray]
# The power in watts and the frequency in hertz of the source, as it is now.
Carrier = Callable[[], tuple[float, float]]


def suitable_rate_hz(shortest_slot_s: float, kind: Impairments, carrier_hz: float) -> float:
    """A usual rate, up to 2 MS/s, with 5 samples in the shortest slot and room for the offset."""
    least_hz = max(5 / shortest_slot_s, 4e-6 * kind.error_ppm * carrier_hz, kind.lowest_rate_hz)
    return max(next((hz for hz in _RATES_HZ if hz >= least_hz), _RATES_HZ[-1]), kind.lowest_rate_hz)


def radio_for(
    world: World,
    controller: FramedController,
    radio: str | Impairments | None,
    sample_rate_hz: float | None,
    noise_dbm_per_hz: float | None,
    **link: Any,
) -> "Radio":
    """The users' radios as `serve_bench` describes them. `link` has more arguments of `Radio`."""
    kind = None if radio is None else impairments_of(radio)
    if kind is not None and noise_dbm_per_hz is None:
        noise_dbm_per_hz = world.scene.vna_noise_dbm_per_hz
    if sample_rate_hz is None:
        slot_s = controller.limits.capabilities.shortest_slot_s
        sample_rate_hz = (
            suitable_rate_hz(slot_s, kind, world.scene.frequency_hz) if kind else SAMPLE_RATE_HZ
        )
    return Radio(
        world,
        controller,
        impairments=kind,
        sample_rate_hz=sample_rate_hz,
        noise_w_per_hz=None if noise_dbm_per_hz is None else float(dbm_to_w(noise_dbm_per_hz)),
        clock_error=CRYSTAL_CLOCK_ERROR if "Pico" in controller.limits.identity else CLOCK_ERROR,
        **link,
    )


def random_pattern_power(world: World) -> FloatArray:
    """Each user's mean power from the cells over random patterns, as a share of the feed's."""
    shape = 256, world.scene.elements
    patterns = np.random.default_rng(0).integers(world.scene.cell.state_count, size=shape)
    return np.asarray(world.true_readings(patterns).var(axis=0))


class Radio:
    """One receiver for each user, each with its own gain, carrier offset and oscillator.

    The feed has `feed_w`, unless `carrier` gives a source's settings. Nothing but noise and the
    spike arrives while `carrier_on()` is false. The noise is `noise_w_per_hz` if that is given,
    and otherwise `noise_w` in the bandwidth of one period of the default codes.

    Each user has a simulated time, which passes with its samples and in a pause before each stream.
    """

    def __init__(
        self,
        world: World,
        controller: FramedController,
        *,
        noise_w: float,
        feed_w: float = 1e-3,
        carrier_on: Callable[[], bool] = lambda: True,
        carrier: Carrier | None = None,
        impairments: Impairments | None = None,
        sample_rate_hz: float = SAMPLE_RATE_HZ,
        noise_w_per_hz: float | None = None,
        clock_error: float = CLOCK_ERROR,
    ) -> None:
        scene, kind = world.scene, impairments or Impairments()
        if not max(kind.lowest_rate_hz, 1.0) <= sample_rate_hz < math.inf:
            raise InputError(
                f"this radio takes {max(kind.lowest_rate_hz, 1):g} samples a second or more, "
                f"not {sample_rate_hz:g}"
            )
        self.impairments, self.sample_rate_hz = impairments, sample_rate_hz
        self._world, self._controller, self._carrier_on = world, controller, carrier_on
        self._carrier = carrier or (lambda: (feed_w, scene.frequency_hz))
        # Fields and noise are kept relative to `feed_w`.
        self._feed_w = feed_w
        density = noise_w * NOISE_PERIOD_S if noise_w_per_hz is None else noise_w_per_hz
        self._density = density / feed_w
        rng = np.random.default_rng([scene.seed, 1])
        self.clock_error = clock_error * rng.choice([-1, 1])
        self.carrier_offsets = rng.uniform(-CARRIER_OFFSET, CARRIER_OFFSET, scene.users)
        self._gains = 10 ** rng.uniform(0, 6, scene.users)
        self._rngs = rng.spawn(scene.users)
        errors = rng.uniform(0.5, 1, scene.users) * np.sign(self.carrier_offsets)
        self.offsets_hz = errors * 1e-6 * kind.error_ppm * scene.frequency_hz
        self._tuners = [_Tuner(kind, scene.frequency_hz, own) for own in rng.spawn(scene.users)]
        self._typical, self._drive = np.sqrt(random_pattern_power(world)), 1.0
        self._known: tuple[IntArray, IntArray, ComplexArray] | None = None

    def stream(self, user: int, sample_rate_hz: float | None = None) -> Stream:
        """An SDR's samples from a random moment on. Each read follows what is playing then."""
        rate_hz, tuner = sample_rate_hz or self.sample_rate_hz, self._tuners[user]
        (rng,) = self._rngs[user].spawn(1)
        loop, taken = self._loop(user, rate_hz, rng), 0
        spike_turn = complex(np.exp(2j * np.pi * rng.random()))
        tuner.time_s += rng.uniform(*_PAUSE_S)

        def piece(count: int) -> ComplexArray:
            nonlocal taken
            index = tuner.next_samples(count, rate_hz)
            power_w, frequency_hz = self._carrier()
            offset_hz = frequency_hz - self._world.scene.frequency_hz
            if self.impairments is None:
                offset_hz += self.carrier_offsets[user] * rate_hz
            else:
                offset_hz += self.offsets_hz[user]
            field = loop.averaged_at(taken + index)
            taken += int(index[-1]) + 1
            heard = self._carrier_on() and abs(offset_hz) < rate_hz / 2  # or it is filtered out
            if self._carrier_on() and power_w:
                self._drive = math.sqrt(power_w / self._feed_w)
            field *= self._drive * heard
            typical = self._drive * float(self._typical[user])
            samples = tuner.tuned(field, index, rate_hz, offset_hz, loop.noise_std, typical, rng)
            if self.impairments is None:
                return float(self._gains[user]) * (samples + DC_SPIKE * loop.level * spike_turn)
            spike = typical * 10 ** (self.impairments.spike_db / 20)
            # No pattern gives more than all cells in phase. The gain is set for that.
            strongest = typical * math.sqrt(self._world.scene.elements) + spike + 4 * loop.noise_std
            return tuner.converted(samples + spike * spike_turn, strongest)

        def read(count: int) -> ComplexArray:
            nonlocal loop
            if loop.playing is not self._playing():
                loop = self._loop(user, rate_hz, rng)
            samples = np.empty(count, np.complex64)
            for start in range(0, count, _PIECE_SAMPLES):
                samples[start : start + _PIECE_SAMPLES] = piece(min(_PIECE_SAMPLES, count - start))
            return np.asarray(samples)

        return read

    def time_sweep(self, parameter: str, points: int, sample_rate_hz: float) -> ComplexArray:
        """What a VNA reads in a CW time sweep: it has no carrier offset and no spike."""
        low, high = sorted(_ports(parameter))
        if low != 1 or not 2 <= high < self._world.scene.users + 2:
            return np.zeros(points, dtype=complex)
        (rng,) = self._rngs[high - 2].spawn(1)
        loop = self._loop(high - 2, sample_rate_hz, rng)
        field = loop.at(np.arange(points)) * self._carrier_on()
        return np.asarray(field + _noise(rng, points, loop.noise_std), dtype=complex)

    def _playing(self) -> object:
        """An object that is replaced whenever the panel starts on something else."""
        return self._controller.playing or self._world.states

    def _loop(self, user: int, sample_rate_hz: float, rng: np.random.Generator) -> "_Loop":
        marker, playing, table = self._playing(), self._controller.playing, self._controller.table
        # The host may replace the table at any moment, from the controller's thread.
        if playing is None or table is None or max(playing.sequence) >= len(table):
            slot_s = NOISE_PERIOD_S  # any will do for one pattern
            values = self._world.true_readings(self._world.states[None])[:, user]
        else:
            slot_s = playing.slot_s * (1 + self.clock_error)
            frames = np.repeat(playing.sequence, playing.periods_per_symbol)
            values = self._table_readings(table)[frames, :, user].ravel()
        return _Loop(
            marker,
            values,
            start=rng.uniform(0, values.size),
            slots_per_sample=1 / (sample_rate_hz * slot_s),
            settling_slots=self._world.scene.settling_s / slot_s,
            noise_std=math.sqrt(self._density * sample_rate_hz),
        )

    def _table_readings(self, table: IntArray) -> ComplexArray:
        """Frames x slots x users, for a table of the bias lines' levels."""
        world, known = self._world, self._known
        if known is not None and known[0] is table:
            _, states, readings = known
            # One pattern shows whether a user or the panel has moved since.
            if np.allclose(world.true_readings(states[0, :1]), readings[0, :1], 1e-9, 0):
                return readings
        bias = world.scene.cell.bias
        weights = 2 ** np.arange(bias.shape[1])
        state_of = np.zeros(2 * weights[-1], dtype=np.int64)
        state_of[bias @ weights] = np.arange(len(bias))
        states = state_of[table.reshape(*table.shape[:2], -1, len(weights)) @ weights]
        readings = world.true_readings(states)
        self._known = table, states, readings
        return readings


class _Loop:
    """The field at one user while the controller loops over slots with these settled values."""

    def __init__(
        self,
        playing: object,
        values: ComplexArray,
        *,
        start: float,
        slots_per_sample: float,
        settling_slots: float,
        noise_std: float,
    ) -> None:
        self.playing, self.noise_std = playing, noise_std
        self.level = float(np.sqrt(np.mean(np.abs(values) ** 2)))
        self._start, self._step, self._settling = start, slots_per_sample, settling_slots
        self._values = values.astype(np.complex64)
        if settling_slots:
            self._unsettled = _unsettled(values, settling_slots).astype(np.complex64)

    def at(self, index: IntArray | FloatArray) -> ComplexArray:
        """The field at the instants of these samples."""
        time_slots = self._start + index * self._step
        slot = time_slots.astype(int)
        field = self._values.take(slot % self._values.size)
        if self._settling:
            left = np.exp((slot - time_slots) / self._settling)
            field += self._unsettled.take(slot % self._values.size) * left
        return np.asarray(field)

    def averaged_at(self, index: IntArray) -> ComplexArray:
        """The same behind a radio's filter: a sample that spans an edge has some of each slot."""
        field, ends = self.at(index), self._start + (index + 0.5) * self._step
        after = (ends - np.floor(ends)) / self._step  # the share of a sample after the last edge
        edges = np.flatnonzero(after < 1)
        late, at = after[edges], index[edges] + 0.5
        field[edges] = late * self.at(at - late / 2) + (1 - late) * self.at(at - (1 + late) / 2)
        return field


class _Tuner:
    """What lasts from one capture of a user's radio to the next: its time, phase and gain."""

    def __init__(self, kind: Impairments, carrier_hz: float, rng: np.random.Generator) -> None:
        self.time_s = 0.0
        self._kind, self._rng = kind, rng
        self._oscillator = Oscillator(kind, carrier_hz, rng.spawn(1)[0])
        self._echo_hz = kind.echo_doppler_hz * np.cos(2 * np.pi * rng.random(_ECHO_PATHS))
        self._echo_turns = rng.random(_ECHO_PATHS)
        self._turns = self._turned_s = self._burst_end_s = 0.0
        self._gain_steps = 0

    def next_samples(self, count: int, rate_hz: float) -> IntArray:
        """The numbers of the next samples that are delivered, from 0. Gaps are left out."""
        index = np.arange(count)
        for place in self._events(self._kind.gaps_per_s, count, rate_hz):
            index[place:] += self._kind.gap_samples
        return index

    def tuned(
        self,
        field: ComplexArray,
        index: IntArray,
        rate_hz: float,
        offset_hz: float,
        noise_std: float,
        typical: float,
        rng: np.random.Generator,
    ) -> ComplexArray:
        """The field with noise and interference, as the mixer and the gain control pass it on."""
        kind, count = self._kind, len(index)
        times_s = self.time_s + index / rate_hz
        self.time_s = times_s[-1] + 1 / rate_hz
        if kind.echo_db > -math.inf:
            coarse_s = np.linspace(times_s[0], times_s[-1], 256)
            paths = np.exp(2j * np.pi * (np.outer(coarse_s, self._echo_hz) + self._echo_turns))
            echo = 10 ** (kind.echo_db / 20) * paths.sum(axis=1) / math.sqrt(_ECHO_PATHS)
            field *= 1 + np.interp(times_s, coarse_s, echo)
        field += _noise(rng, count, noise_std)
        if kind.bursts_per_s:
            on = times_s < self._burst_end_s
            for start_s in times_s[self._events(kind.bursts_per_s, count, rate_hz)]:
                self._burst_end_s = start_s + kind.burst_s
                on |= (times_s >= start_s) & (times_s < self._burst_end_s)
            field[on] += _noise(rng, int(on.sum()), typical * 10 ** (kind.burst_db / 20))
        turns = self._turns + offset_hz * (times_s - self._turned_s)
        self._turns, self._turned_s = turns[-1] % 1, times_s[-1]
        turns += self._oscillator.turns(times_s)
        phase = (turns - np.floor(turns)).astype(np.float32) * (2 * math.pi)
        if kind.jitter_deg:
            held = max(round(rate_hz / _JITTER_RATE_HZ), 1)
            in_band = math.radians(kind.jitter_deg) * math.sqrt(min(rate_hz / _JITTER_RATE_HZ, 1))
            jitter = in_band * rng.standard_normal(count // held + 1, np.float32)
            phase += np.repeat(jitter, held)[:count]
        mixer = np.empty(count, np.complex64)
        mixer.real, mixer.imag = np.cos(phase), np.sin(phase)
        field *= mixer
        if kind.gain_steps_per_s:
            steps = np.bincount(self._events(kind.gain_steps_per_s, count, rate_hz), None, count)
            steps = self._gain_steps + np.cumsum(steps)
            self._gain_steps = int(steps[-1])
            field[steps % 2 == 1] *= 10 ** (-kind.gain_step_db / 20)
        return field

    def converted(self, samples: ComplexArray, strongest: float) -> ComplexArray:
        """The converter's output, with a full scale of 1."""
        kind = self._kind
        full_scale = strongest * 10 ** (kind.headroom_db / 20)
        image = 10 ** (kind.image_db / 20)
        samples.real *= (1 + image) / full_scale
        samples.imag *= (1 - image) / full_scale
        if kind.bits is not None:
            top, parts = 2 ** (kind.bits - 1), samples.view(np.float32)
            parts[:] = np.clip(np.rint(parts * top), -top, top - 1) / top
        return 1j * samples.conj() if kind.swapped else samples

    def _events(self, per_s: float, count: int, rate_hz: float) -> IntArray:
        """The places, in order, of random events among `count` samples."""
        return np.sort(self._rng.integers(count, size=self._rng.poisson(per_s * count / rate_hz)))


def _noise(rng: np.random.Generator, count: int, std: float) -> ComplexArray:
    parts = rng.standard_normal(2 * count, np.float32) * (std / math.sqrt(2))
    return np.asarray(parts.view(np.complex64))


def _unsettled(values: ComplexArray, settling_slots: float) -> ComplexArray:
    """How far the field is from each slot's settled value as that slot starts, in a long loop."""
    from scipy.signal import lfilter

    steps = np.tile(np.roll(values, 1) - values, 2)
    return np.asarray(lfilter([1], [1, -np.exp(-1 / settling_slots)], steps)[values.size :])


@contextmanager
def serve_radio(radio: Radio) -> Iterator[tuple[str, ...]]:
    """Publish each user's samples by ZeroMQ on loopback, and yield the addresses.

    A subscriber gets samples as fast as it takes them, not in real time.
    """
    import zmq

    with zmq.Context() as context, ExitStack() as stack:
        sockets = [stack.enter_context(context.socket(zmq.XPUB)) for _ in radio.carrier_offsets]
        for socket in sockets:
            for option, value in (
                *((zmq.LINGER, 0), (zmq.SNDHWM, 2)),
                *((zmq.XPUB_VERBOSE, 1), (zmq.XPUB_NODROP, 1)),
            ):
                socket.setsockopt(option, value)
            socket.bind(f"tcp://{LOOPBACK}:*")
        addresses = tuple(socket.getsockopt_string(zmq.LAST_ENDPOINT) for socket in sockets)
        with in_background(lambda stop: _publish(radio, sockets, stop)):
            yield addresses


def _publish(radio: Radio, sockets: list[Any], stop: threading.Event) -> None:
    import zmq

    poller = zmq.Poller()
    for socket in sockets:
        poller.register(socket, zmq.POLLIN)
    streams: dict[int, tuple[Stream, ComplexArray]] = {}  # with the block that is to go next
    wait_ms = 0
    while not stop.is_set():
        for socket, _ in poller.poll(wait_ms):
            user = sockets.index(socket)
            streams.pop(user, None)
            if socket.recv().startswith(b"\x01"):  # a subscription
                stream = radio.stream(user)
                streams[user] = stream, stream(_BLOCK_SAMPLES)
        wait_ms = 1 if streams else 20
        for user, (stream, block) in streams.items():
            with suppress(zmq.Again):
                sockets[user].send(block.tobytes(), zmq.NOBLOCK)
                streams[user], wait_ms = (stream, stream(_BLOCK_SAMPLES)), 0
