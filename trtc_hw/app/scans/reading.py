"""Taking a scan's readings on open instruments, and going on from those of a scan that stopped."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from trtc_hw.app.scans.outcome import GreedyPass
from trtc_hw.app.scans.plan import Plan
from trtc_hw.arrays import ComplexArray, IntArray
from trtc_hw.calibration.acquire.instruments import (
    Instruments,
    ProbePosition,
    Reading,
    Step,
    at_working_frequency,
)
from trtc_hw.errors import DeviceError, InputError, RestartError

# The stages in the journal. A row of the first is direction * patterns + pattern.
SCAN, GREEDY = "scan", "greedy"


class ScanReader:
    """Fills in one plan's readings. It keeps their values alone, so it needs little memory."""

    def __init__(self, plan: Plan, users: int, points: int) -> None:
        self._plan, self.states = plan, plan.states.copy()
        shape = len(plan.states), users, plan.grid[0] * plan.grid[1]
        self._values = np.zeros((*shape, points), complex)
        self._known = np.zeros(shape, bool)
        self._trials: dict[int, ComplexArray] = {}  # of the greedy pass, by row
        self.greedy: GreedyPass | None = None
        self.count = 0  # the readings in the journal
        self.doubted: list[int] = []  # the places there of those that a fault may have spoilt

    @property
    def readings(self) -> ComplexArray:
        """Patterns x users x elevations x azimuths x frequencies."""
        return self._values.reshape(*self._values.shape[:2], *self._plan.grid, -1)

    def recall(self, journal: Iterable[Reading], doubted: Iterable[int]) -> None:
        """Take up what a stopped scan had read."""
        self.doubted = list(doubted)
        for reading in journal:
            try:
                if self.count not in self.doubted:
                    self._keep(reading)
            except (IndexError, ValueError):
                raise InputError(
                    f"reading {self.count + 1} of the journal is not of this scan: start a new one"
                ) from None
            self.count += 1
        if self._plan.table is not None:
            # The slots of one harmonic must share a phase reference, which a pause may have moved.
            self._known &= self._known.all(axis=0)

    def read(self, instruments: Instruments, tiles: IntArray, state_count: int) -> None:
        """Read all that is still missing, with one visit to each direction."""
        before = self.count
        try:
            if self._plan.greedy:
                self.greedy = self._greedy_pass(instruments, tiles, state_count)
                best = np.abs(self.greedy.readings[:, self._plan.user]).argmax()
                self.states[-1] = self.greedy.states[best]
            self._read_directions(instruments)
            instruments.confirm(self.states[-1])
        except DeviceError as error:
            if self.count > before and _lost_pattern(error, instruments, self.states[0]):
                self.doubted.append(self.count - 1)
            raise

    def _read_directions(self, instruments: Instruments) -> None:
        places, count = list(instruments.positions), len(self.states)
        firsts = [place.users[0] for place in places]
        done, total = int(self._known[:, firsts].sum()), self._known[:, firsts].size
        instruments.progress(SCAN, done, total)
        for index, direction_deg in enumerate(self._plan.directions_deg):
            for place in places:
                missing = np.flatnonzero(~self._known[:, place.users[0], index]).tolist()
                steps = [Step(SCAN, index * count + row, self.states[row]) for row in missing]
                for _ in self._take(
                    instruments, replace(place, direction_deg=direction_deg), steps
                ):
                    done += 1
                    instruments.progress(SCAN, done, total)
            places.reverse()  # A moved probe starts each direction where it ended the last.

    def _greedy_pass(
        self, instruments: Instruments, tiles: IntArray, state_count: int
    ) -> GreedyPass:
        """From state 0, try each tile's other states in turn, and keep any that reads higher."""
        user = self._plan.user
        place = next(place for place in instruments.positions if user in place.users)
        changes = [(0, 0)]
        changes += [(t, state) for t in range(tiles.max() + 1) for state in range(1, state_count)]
        tried, best = np.zeros((len(changes), len(tiles)), np.uint8), 0
        for row, (tile, state) in enumerate(changes):
            tried[row] = np.where(tiles == tile, state, tried[best])
            if row not in self._trials:
                list(self._take(instruments, place, [Step(GREEDY, row, tried[row].astype(int))]))
            if abs(self._trials[row][user]) > abs(self._trials[best][user]):
                best = row
            instruments.progress(GREEDY, row + 1, len(changes))
        return GreedyPass(tried, np.array([self._trials[row] for row in range(len(changes))]))

    def _take(
        self, instruments: Instruments, place: ProbePosition, steps: list[Step]
    ) -> Iterator[None]:
        for reading in instruments.read_batch(place, steps):
            self._keep(reading)
            self.count += 1
            yield

    def _keep(self, reading: Reading) -> None:
        if reading.stage == GREEDY:
            self._trials[reading.row] = np.full(self._values.shape[1], np.nan, complex)
            self._trials[reading.row][list(reading.users)] = at_working_frequency(reading.values)
        elif reading.stage == SCAN:
            direction, row = divmod(reading.row, len(self.states))
            self._values[row, list(reading.users), direction] = reading.values
            self._known[row, list(reading.users), direction] = True


def _lost_pattern(error: DeviceError, instruments: Instruments, states: IntArray) -> bool:
    """Whether the controller restarted or fell silent, perhaps while the last reading was taken."""
    if isinstance(error, RestartError):
        return True
    try:
        instruments.confirm(states)
    except DeviceError:
        return True
    return False
