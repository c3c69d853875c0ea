"""Findings on whether a calibration is of one direct path, and so holds in other directions."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from trtc_hw.app.bench import Bench
from trtc_hw.app.bench.experiment import User
from trtc_hw.app.bench.panel import Panel, WiringSettings
from trtc_hw.arrays import FloatArray, IntArray, sum_by_label
from trtc_hw.beam import beam_of
from trtc_hw.calibration import Calibration, channels_of
from trtc_hw.calibration.direct_path import DirectPath
from trtc_hw.calibration.model import fit_error_power, surface_power
from trtc_hw.cell import Cell
from trtc_hw.drivers.surface.wiring import BIT_ORDERS, ORDERS
from trtc_hw.errors import InputError
from trtc_hw.geometry import direction_of, spherical_wave

# Spread between cells and their coupling cost full-wave transmitarrays under 0.2 dB. Echoes that
# are 8 dB under the direct path cost about 0.35 dB.
FITS_DB = 0.3
# Another explanation must be better by this much, and one that is within it of the best is as good.
CLEARLY_DB = 0.4
_MOST_LEFT_DB = (
    2.0  # An explanation that leaves more than this is none. Strong echoes leave 1.5 dB.
)
_NOTED_DEG = 3.0  # A user who is seen further than this from its position has a note.
_MOST_USERS = 4  # on whom other wirings are tried, since each try is a search


class PathCheck:
    """A calibration's users with a position, held against the bench file's geometry."""

    def __init__(self, bench: Bench, calibration: Calibration, users: Sequence[User]) -> None:
        self._panel, self._cell = bench.settings.surface, bench.cell
        if self._panel.callback is not None:  # It gets the states with no wiring applied.
            self._panel = self._panel.model_copy(update={"wiring": WiringSettings()})
        self._frequency_hz = bench.settings.vna.frequency_hz
        self._elements_m = self._panel.elements_m(self._frequency_hz)
        feed_m = self._panel.feed_position_m
        self._feed_m = None if feed_m is None else np.array(feed_m)
        self._users = users
        self._candidates = [calibration]
        if calibration.phase == "ambiguous":
            mirrored = calibration.responses.conj()
            self._candidates.append(replace(calibration, responses=mirrored, coupled=None))
        self._channels = [channels_of(each, bench.cell) for each in self._candidates]
        self.placed = [k for k, user in enumerate(users) if user.position_m is not None]
        for user in self.placed:
            if np.array(users[user].position_m)[2] == 0:
                raise InputError(
                    f"{bench.path}: the position_m of {users[user].name} lies in the panel's "
                    "plane: z must not be 0"
                )
        self._losses_db = {user: self._stated_db(user, self._elements_m) for user in self.placed}

    def best_user(self) -> int:
        return min(self.placed, key=lambda user: min(self._losses_db[user]))

    def settled(self, user: int) -> Calibration:
        """The calibration, or its conjugate if the readings allow that and it fits better."""
        return self._candidates[int(np.argmin(self._losses_db[user]))]

    def findings(self, user: int) -> tuple[str, ...]:
        name, losses_db = self._users[user].name, self._losses_db[user]
        found = [self._wrong_wiring(user) or self._wrong_path(user)]
        if len(losses_db) > 1 and np.ptp(losses_db) < CLEARLY_DB:
            found.append(
                f"The readings fit the channels of {name} and their conjugate equally, and the "
                "geometry does not choose between them, so the beam may point elsewhere. Calibrate "
                "with the user further from the panel's axis, or with a VNA."
            )
        return tuple(finding for finding in found if finding)

    def notes(self, user: int) -> tuple[str, ...]:
        """What a calibration that fits one direct path cannot rule out."""
        name, notes = self._users[user].name, []
        if min(self._losses_db[user]) > FITS_DB:
            return ()
        if self._feed_m is None:
            return (
                f"With no surface.feed_position_m, the position of {name} is taken on trust, and "
                "a wiring that mirrors or turns the panel would not show.",
            )
        path = self._paths(user, self._elements_m)[int(np.argmin(self._losses_db[user]))]
        stated_deg, seen_deg = self._directions_deg(path)
        if (apart_deg := np.hypot(*(seen_deg - stated_deg))) > _NOTED_DEG:
            notes.append(
                f"The calibration shows {name} to be {apart_deg:.0f} degrees from where the bench "
                "file puts it. That is taken as an error in surface.feed_position_m, which does no "
                "harm. If it is the user's position_m that is wrong, beams will miss by as much."
            )
        if any(
            all(
                min(self._stated_db(k, self._elements_m[cells])) <= FITS_DB
                for k in self._voters(user)
            )
            for _, cells in _other_wirings(self._panel, self._cell)
        ):
            notes.append(
                f"From where {name} is, the panel would look the same with another wiring order, "
                "so this calibration does not check the wiring. To check it, calibrate at a user "
                "who is both to one side of the panel's axis and above it."
            )
        return tuple(notes)

    def _wrong_path(self, user: int) -> str | None:
        name, stated_db = self._users[user].name, min(self._losses_db[user])
        if stated_db <= FITS_DB:
            return None
        start = f"The calibration of {name} is not of one direct path"
        # An error of this share of the power would cost about half as much.
        cells = self._candidates[0]
        noise_db = 10 * np.log10(
            1 + fit_error_power(cells)[user] / (2 * surface_power(cells)[user] + 1e-300)
        )
        if noise_db > stated_db / 2:
            cause = "noise: calibrate again, with more averages"
            if cells.misfit_std[user] > cells.noise_std[user]:
                cause = "not noise: the readings are no sum over cells, as when the cells couple"
            return (
                f"The calibration of {name} has too large an error to show one direct path, and a "
                f"beam from it may lose about {stated_db:.1f} dB. That error is {cause}."
            )
        if elsewhere := self._elsewhere(user)[1]:
            return (
                f"{start} from where the bench file puts it: {elsewhere}. "
                "Check its position_m, surface.feed_position_m and surface.pitch_m. If the "
                "user's position is wrong, beams will miss by as much."
            )
        return (
            f"{start}: its phases are {stated_db:.1f} dB from one. The cause may be echoes, faulty "
            "or unequal cells, or a wiring that is none of the named orders. With echoes, the "
            "calibration holds only where it was made, and a beam elsewhere loses about as much."
        )

    def _elsewhere(self, user: int) -> tuple[float, str]:
        """The loss if the positions are wrong, and where the user would then be."""
        paths = self._paths(user, self._elements_m)
        free_db = [path.loss_anywhere_db(self._feed_m) for path in paths]
        if self._feed_m is None or not _explains(min(self._losses_db[user]), min(free_db)):
            return np.inf, ""
        stated, seen = np.round(self._directions_deg(paths[np.argmin(free_db)])).astype(int)
        return min(free_db), (
            f"the file has azimuth {stated[0]} and elevation {stated[1]} degrees, and the cells "
            f"see it at {seen[0]} and {seen[1]}"
        )

    def _directions_deg(self, path: DirectPath) -> FloatArray:
        """The user's azimuth and elevation: as stated, and as seen if the feed is as stated."""
        assert self._feed_m is not None
        hz = self._frequency_hz
        feed, onward = spherical_wave(self._elements_m, [self._feed_m, path.user_m], hz)
        turns = np.angle(sum_by_label(feed * onward, path.tiles))
        seen = (path.channels * np.exp(-1j * turns))[path.tiles] * onward
        beam = beam_of(
            seen.conj().reshape(self._panel.rows, -1), self._elements_m, hz, None, path.user_m
        )
        x, y, z = path.user_m
        return np.array([direction_of([x, y, abs(z)]), (beam.azimuth_deg, beam.elevation_deg)])

    def _voters(self, user: int) -> list[int]:
        """Users off the axis show a mirrored panel that one on the axis cannot, so several vote."""
        return [user, *(other for other in self.placed if other != user)][:_MOST_USERS]

    def _wrong_wiring(self, user: int) -> str | None:
        users = self._voters(user)
        stated_db = float(np.mean([min(self._losses_db[each]) for each in users]))
        if stated_db <= FITS_DB:
            return None
        wirings = dict(_other_wirings(self._panel, self._cell))
        losses_db = {
            keys: np.mean([min(self._stated_db(each, self._elements_m[cells])) for each in users])
            for keys, cells in wirings.items()
        }
        best_db = float(min(losses_db.values(), default=np.inf))
        # To one user, a panel that is mirrored or turned looks like a wrong position.
        moved_db, elsewhere = self._elsewhere(user) if len(users) == 1 else (np.inf, "")
        if not _explains(stated_db, best_db) or moved_db < best_db - CLEARLY_DB:
            return None
        fitting = [keys for keys in wirings if losses_db[keys] < best_db + CLEARLY_DB]
        if (feed_m := self._feed_m) is not None:  # The first needs the least change of the feed.
            paths = {keys: self._paths(user, self._elements_m[wirings[keys]]) for keys in fitting}
            fitting.sort(key=lambda keys: round(min(p.loss_at_db(feed_m) for p in paths[keys]), 1))
        finding = (
            f"The calibration of {self._users[user].name} is not of one direct path with this "
            f"wiring: it is {stated_db:.1f} dB from one. It would be within {best_db:.1f} dB "
            f"with {', or with '.join(fitting)} in [surface.wiring]. "
            "Check the wiring and the signs of the positions, and calibrate again."
        )
        if self._panel.callback is not None:
            finding += (
                " A surface.callback ignores [surface.wiring], so put the states in that order in "
                "your own function."
            )
        if moved_db < best_db + CLEARLY_DB:
            finding += f" A wrong position_m would explain it too: {elsewhere}."
        return finding

    def _stated_db(self, user: int, elements_m: FloatArray) -> list[float]:
        """Each candidate's loss, with all that the bench file says of the positions."""
        paths = self._paths(user, elements_m)
        if self._feed_m is None:
            return [path.loss_anywhere_db(None) for path in paths]
        return [path.loss_near_db(self._feed_m) for path in paths]

    def _paths(self, user: int, elements_m: FloatArray) -> list[DirectPath]:
        tiles, user_m = self._candidates[0].tiles, np.array(self._users[user].position_m)
        return [
            DirectPath(channels[user], tiles, elements_m, user_m, self._frequency_hz)
            for channels in self._channels
        ]


def _explains(stated_db: float, left_db: float) -> bool:
    """The best of many tries gains something by chance, so it must remove most of the loss."""
    return left_db < _MOST_LEFT_DB and stated_db - left_db > max(CLEARLY_DB, 2 * left_db)


def _other_wirings(panel: Panel, cell: Cell) -> Iterator[tuple[str, IntArray]]:
    """Each other named wiring: its keys, and the cell that each element would then have driven."""
    sent = _element_on_each_output(panel, cell)
    seen = {np.arange(panel.elements).tobytes()}
    for bit_order, order in product(dict.fromkeys([panel.wiring.bit_order, *BIT_ORDERS]), ORDERS):
        if bit_order == "lsb_bytes" and len(sent) % 8:
            continue
        wiring = panel.wiring.model_copy(update={"order": order, "bit_order": bit_order})
        driven = _element_on_each_output(panel.model_copy(update={"wiring": wiring}), cell)
        cells = np.full(panel.elements, -1)
        cells[sent[sent >= 0]] = driven[sent >= 0]
        whole = np.array_equal(np.sort(cells), np.arange(panel.elements))
        if whole and cells.tobytes() not in seen:
            seen.add(cells.tobytes())
            yield f'order = "{order}" and bit_order = "{bit_order}"', cells


def _element_on_each_output(panel: Panel, cell: Cell) -> IntArray:
    """Found by sending each element's number in binary. An output that never moves has -1."""
    places = np.arange(panel.elements.bit_length())
    digits = (np.arange(1, panel.elements + 1) >> places[:, None]) & 1
    levels = panel.wiring_for(cell).bits(np.arange(cell.state_count)[:, None, None] * digits)
    return np.asarray(2**places @ (levels != levels[0]).any(axis=0) - 1)
