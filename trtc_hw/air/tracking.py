"""Fitting a packet's timing, clock, phase and gain to its known symbols.

Times are in samples, and frequencies in cycles per sample. Sample i lasts from i to i + 1.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from trtc_hw.air.baseband import Stretch
from trtc_hw.air.format import PREAMBLE_SYMBOLS
from trtc_hw.arrays import ComplexArray, FloatArray, IntArray

# The largest error of the board's clock, with room for a slot that was rounded to its timer.
CLOCK_RANGE = 0.012
# With this many sums in a symbol, rounding its edges leaves an error below -45 dB.
_SUMS_PER_SYMBOL = 128
# The wanders that are tried: what a symbol adds to the variance of the phase and of its turn, as
# shares of the noise in one axis. The first is a steady carrier.
_STEPS = np.repeat([0, *4.0 ** np.arange(-5, 4)], 10)
_WALKS = np.tile([0, *16.0 ** np.arange(-7, 2)], 10)
_FEW_WANDERS = _STEPS[::11].copy(), _WALKS[::11].copy()
# The best of those is then tried at these multiples.
_NEARBY_STEPS, _NEARBY_WALKS = np.repeat([0.5, 1, 2], 7), np.tile(2.0 ** np.arange(-3, 4), 3)
_WANDER_EVIDENCE = 3.0  # in log likelihood: less than this is taken for chance


class Lock(NamedTuple):
    start: float
    length: float  # of a symbol
    frequency: float  # of the harmonic
    swapped: bool = False  # I and Q are, so the symbols arrive as their conjugates


class Known(NamedTuple):
    """Symbols as they should arrive, from the preamble on."""

    places: IntArray
    values: ComplexArray


@dataclass(frozen=True, eq=False)
class Track:
    """A packet as followed at one lock."""

    lock: Lock
    symbols: ComplexArray  # equalised, but still conjugate if the lock is swapped
    phasors: ComplexArray  # of the carrier at each symbol, against the lock's frequency
    turns: FloatArray  # its error of frequency there, in radians a symbol
    gain: float  # of a symbol, in one sample
    noise: float  # the power of the errors that are no wander, for symbols of power 1
    step: float  # the variance that each symbol adds to the phase
    walk: float  # and to its turn

    @property
    def is_steady(self) -> bool:
        return not (self.step or self.walk)

    def frequency_at(self, turn: float) -> float:
        return self.lock.frequency + turn / (2 * math.pi * self.lock.length)


class Mixed:
    """A packet's samples, mixed down from about its harmonic and ready to be integrated."""

    def __init__(self, stretch: Stretch, lock: Lock, symbol_count: int) -> None:
        from trtc_hw.air import lock_kernels  # late, since it loads numba

        self._kernels = lock_kernels
        self._first, self._step = stretch.first, max(1, int(lock.length / _SUMS_PER_SYMBOL))
        self._sums = stretch.sums(lock.frequency, self._step)
        self._everywhere = np.arange(symbol_count)

    def find_clock(self, lock: Lock, known: Known, reach: float) -> Lock:
        """From a lock on the preamble, the symbol length within `reach` that suits the pilots."""
        kernels, places = self._kernels, known.places
        steps, unturned = math.ceil(reach * places[-1] * 8), np.zeros(places.size)

        def likelihood(trial: Lock) -> float:
            symbols = kernels.integrals(self._sums, *self._timing(trial), places, unturned)
            readings = kernels.phase_readings(symbols, known.values, PREAMBLE_SYMBOLS)
            scores, _ = kernels.wander_fits(readings, places, *_FEW_WANDERS)
            energy = np.vdot(symbols, symbols).real / readings.gain**2
            return float(scores.max() + places.size * math.log(energy + 1e-300))

        # The preamble has fixed the time of its own middle.
        trials = (
            lock._replace(start=lock.start - more * PREAMBLE_SYMBOLS / 2, length=lock.length + more)
            for more in (lock.length * np.linspace(-reach, reach, 2 * steps + 1)).tolist()
        )
        return max(trials, key=likelihood)

    def follow(self, lock: Lock, known: Known, turns: FloatArray | None = None) -> Track:
        """Follow the phase with the likeliest wander. `turns` are those of an earlier track."""
        kernels, count = self._kernels, self._everywhere.size
        turns = np.zeros(count) if turns is None else turns
        symbols = kernels.integrals(self._sums, *self._timing(lock), self._everywhere, turns)
        readings = kernels.phase_readings(symbols[known.places], known.values, PREAMBLE_SYMBOLS)
        steps, walks = _STEPS, _WALKS
        scores, energies = kernels.wander_fits(readings, known.places, steps, walks)
        scores[0] += _WANDER_EVIDENCE
        if best := scores.argmax():
            steps, walks = steps[best] * _NEARBY_STEPS, walks[best] * _NEARBY_WALKS
            scores, energies = kernels.wander_fits(readings, known.places, steps, walks)
            best = scores.argmax()
        step, walk, energy = float(steps[best]), float(walks[best]), float(energies[best])
        phasors, turns = kernels.smoothed_phases(readings, known.places, step, walk, count)
        spike_turn = -2 * math.pi * lock.frequency * lock.length
        symbols, gain = kernels.equalised(symbols, phasors, spike_turn, *known)
        scale = (readings.gain / max(gain, 1e-6 * readings.gain)) ** 2 / known.places.size
        noise = scale * (readings.errors + energy)
        in_phase = max(noise / 2, scale * energy)
        step, walk = step * in_phase, walk * in_phase
        return Track(lock, symbols, phasors, turns, gain / lock.length, noise, step, walk)

    def retimed(self, track: Track, known: Known, nudges: tuple[float, ...]) -> Lock:
        """Gauss-Newton steps towards the timing that gives the known symbols the best SINR.

        Each takes the slope at a symbol's edge over its share of a symbol, from `nudges`. Wide
        ones average the noise out, and narrow ones follow the slots.
        """
        kernels, places = self._kernels, known.places
        wanted, turns = known.values * track.phasors[places], track.turns[places]
        (start, length), last = self._timing(track.lock), int(places[-1])
        for nudge in nudges:
            symbols = kernels.integrals(self._sums, start, length, places, turns)
            shift, stretch = kernels.timing_step(
                self._sums, start, length, places, symbols, wanted, nudge * length
            )
            # The model is linear only near the lock, so a step moves no symbol by more than this.
            share = min(1, length / 8 / max(abs(shift), abs(shift + stretch * last), 1e-300))
            start, length = start + share * shift, length + share * stretch
        return Lock(self._first + start * self._step, length * self._step, *track.lock[2:])

    def _timing(self, lock: Lock) -> tuple[float, float]:
        return (lock.start - self._first) / self._step, lock.length / self._step


def sinr_of(symbols: ComplexArray, sent: ComplexArray) -> float:
    """The power of what one gain on `sent` explains in `symbols`, over that of the rest."""
    signal = abs(np.vdot(sent, symbols)) ** 2 / np.vdot(sent, sent).real
    return float(signal / (max(np.vdot(symbols, symbols).real - signal, 1e-14 * signal) + 1e-20))
