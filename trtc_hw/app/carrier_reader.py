"""Reading batches with a spectrum analyser, to which a pattern's null looks like a lost carrier."""

import time
from collections.abc import Iterator

import numpy as np

from trtc_hw.app.bench import Bench
from trtc_hw.arrays import ComplexArray, IntArray
from trtc_hw.devices import Surface
from trtc_hw.drivers.generator.scpi import Generator
from trtc_hw.drivers.vna.spectrum.analyser import NoCarrier, SpectrumAnalyser
from trtc_hw.errors import DeviceError

# A random pattern is 6 dB below the mean about one time in five, and all of these once in 10,000.
_OTHER_PATTERNS = 6
_MOVED = 0.1  # bandwidths; a reading that far from the carrier is 0.1 dB low


class CarrierReader:
    """A `BatchReader` that yields a weak reading only once a strong pattern shows the carrier."""

    def __init__(
        self,
        bench: Bench,
        surface: Surface,
        analyser: SpectrumAnalyser,
        generator: Generator | None,
    ) -> None:
        self._surface, self._analyser, self._generator = surface, analyser, generator
        self._settle_s, tiles = bench.settings.surface.settle_s, bench.settings.surface.tiles
        shape = _OTHER_PATTERNS, int(tiles.max()) + 1
        rng = np.random.default_rng(bench.settings.seed)
        self._others = rng.integers(bench.cell.state_count, size=shape)[:, tiles]
        self._strongest: IntArray = self._others[0]
        self._strongest_level = 0.0

    def __call__(self, patterns: IntArray) -> Iterator[tuple[float, ComplexArray]]:
        for states in patterns:
            values = self._read(states)
            yield time.time(), values

    def _read(self, states: IntArray) -> ComplexArray:
        analyser = self._analyser
        if analyser.carrier_hz is None:
            self._find_carrier(states)
        self._hold(states)
        values, read_at_hz = analyser.read(), analyser.carrier_hz
        if analyser.sees_carrier:
            if (level := float(np.abs(values).max())) > self._strongest_level:
                self._strongest, self._strongest_level = states, level
            return values
        self._find_carrier(self._strongest)
        self._hold(states)
        assert read_at_hz is not None and analyser.carrier_hz is not None
        moved = abs(analyser.carrier_hz - read_at_hz) > _MOVED * analyser.bandwidth_hz
        # The carrier may have been away for that one sweep. Otherwise the first reading stands,
        # since taking all low ones again would raise their mean.
        again = analyser.read()
        came_back = analyser.sees_carrier and np.abs(again).max() > 2 * np.abs(values).max()
        return again if moved or came_back else values

    def _find_carrier(self, first: IntArray) -> None:
        for states in (first, *self._others):
            self._hold(states)
            try:
                self._analyser.find_carrier()
            except NoCarrier as error:
                self._check_generator(lost := str(error))
            else:
                if states is not self._strongest:
                    self._strongest, self._strongest_level = states, 0.0
                return
        source = (
            "Check that the source is on at vna.frequency_hz, and then the cables and antennas"
            if self._generator is None
            else f"The {self._generator.name} says that it is on: check the cables and antennas"
        )
        raise DeviceError(
            f"{lost}, in any of {1 + _OTHER_PATTERNS} patterns. {source}. For a weak signal, lower "
            "vna.reference_level_dbm or vna.if_bandwidth_hz, or raise vna.averages"
        )

    def _check_generator(self, lost: str) -> None:
        if self._generator is not None and (faults := self._generator.faults()):
            raise DeviceError(
                f"{lost}. The cause is the {self._generator.name}: {'; '.join(faults)}"
            )

    def _hold(self, states: IntArray) -> None:
        self._surface.hold(states)
        if self._settle_s:
            time.sleep(self._settle_s)
