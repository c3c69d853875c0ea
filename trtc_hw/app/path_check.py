"""Findings on whether a calibration is of one direct path, and so holds in other directions."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from trtc_hw.app.bench import Bench
from trtc_hw.app.bench.experiment import User
from trtc_hw.app.bench.panel import Panel
from trtc_hw.arrays import FloatArray, IntArray, sum_by_label
from trtc_hw.beam import beam_of
from trtc_hw.calibration import Calibration, channels_of
from trtc_hw.calibration.direct_path import DirectPath
from trtc_hw.calibration.model import fit_error_power, surface_power
from trtc_hw.cell import Cell
from trtc_hw.drivers.surface.wiring import BIT_ORDERS, ORDERS
from trtc_hw.errors import InputError
from trtc_hw.geometry import spherical_wave

# Spread between cells and their coupling cost full-wave transmitarrays up to 0.3 dB. Echoes that
# are 6 dB under the direct path cost about 0.5 dB.
FITS_DB = 0.5
# Another explanation must be better by this much, and one that is within it of the best is as good.
CLEARLY_DB = 0.4
_MOST_WIRINGS = 3  # named in a finding
_MOST_USERS = 4  # on whom other wirings are tried, since each try is a search


class PathCheck:
    """A calibration's users with a position, held against the bench file's geometry."""

    def __init__(self, bench: Bench, calibration: Calibration, users: Sequence[User]) -> None:
        self._panel, self._cell = bench.settings.surface, bench.cell
        self._frequency_hz = bench.settings.vna.frequency_hz
        self._elements_m = self._panel.elements_m(self._frequency_hz)
        feed_m = self._panel.feed_position_m
        self._feed_m = None if feed_m is None else np.array(feed_m)
        self._users = users
        self._candidates = [calibration]
        if calibration.phase == "ambiguous":
            self._candidates.append(replace(calibration, responses=calibration.responses.conj()))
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
        """The calibration, or its conjugate if power readings allow that and it fits better."""
        return self._candidates[int(np.argmin(self._losses_db[user]))]

    def findings(self, user: int) -> tuple[str, ...]:
        name, losses_db = self._users[user].name, self._losses_db[user]
        found = [self._wrong_wiring(user) or self._wrong_path(user)]
        if len(losses_db) > 1 and np.ptp(losses_db) < CLEARLY_DB:
            found.append(
                f"Power readings fit the channels of {name} and their conjugate equally, and the "
                "geometry does not choose between them, so the beam may point elsewhere. Calibrate "
                "with the user further from the panel's axis, or with complex readings."
            )
        return tuple(finding for finding in found if finding)

    def _wrong_path(self, user: int) -> str | None:
        name, stated_db = self._users[user].name, min(self._losses_db[user])
        if stated_db <= FITS_DB:
            return None
        paths = self._paths(user, self._elements_m)
        free_db = [path.loss_anywhere_db(self._feed_m) for path in paths]
        start = f"The calibration of {name} is not of one direct path"
        # Noise of this share of the power would cost about half as much.
        cells = self._candidates[0]
        noise_db = 10 * np.log10(
            1 + fit_error_power(cells)[user] / (2 * surface_power(cells)[user] + 1e-300)
        )
        if noise_db > stated_db / 2:
            return (
                f"The calibration of {name} is too noisy to show one direct path, and a beam from "
                f"it may lose about {stated_db:.1f} dB. Calibrate again, with more averages."
            )
        if stated_db - min(free_db) > max(CLEARLY_DB, min(free_db)):
            return (
                f"{start} from where the bench file puts it: {self._arrival(paths, free_db)}. "
                "Check its position_m, surface.feed_position_m and surface.pitch_m. If the "
                "user's position is wrong, beams will miss by as much."
            )
        return (
            f"{start}: its phases are {stated_db:.1f} dB from one. The cause may be echoes, faulty "
            "or unequal cells, or a wiring that is none of the named orders. With echoes, the "
            "calibration holds only where it was made, and a beam elsewhere loses about as much."
        )

    def _arrival(self, paths: Sequence[DirectPath], losses_db: Sequence[float]) -> str:
        """The direction in which the channels put the user, if the feed is where it should be."""
        assert self._feed_m is not None
        path, hz = paths[int(np.argmin(losses_db))], self._frequency_hz
        feed, onward = spherical_wave(self._elements_m, [self._feed_m, path.user_m], hz)
        turns = np.angle(sum_by_label(feed * onward, path.tiles))
        seen = (path.channels * np.exp(-1j * turns))[path.tiles] * onward
        beam = beam_of(
            seen.conj().reshape(self._panel.rows, -1), self._elements_m, hz, None, path.user_m
        )
        x, y, z = path.user_m
        azimuth_deg, elevation_deg = np.degrees(np.arctan2([x, y], [abs(z), np.hypot(x, z)]))
        return (
            f"that is azimuth {round(azimuth_deg)} and elevation {round(elevation_deg)} degrees, "
            f"and the cells see it at {round(beam.azimuth_deg)} and {round(beam.elevation_deg)}"
        )

    def _wrong_wiring(self, user: int) -> str | None:
        """Users off the axis show a mirrored panel that one on the axis cannot, so several vote."""
        users = [user, *(other for other in self.placed if other != user)][:_MOST_USERS]
        stated_db = float(np.mean([min(self._losses_db[each]) for each in users]))
        if stated_db <= FITS_DB:
            return None
        losses_db = {
            keys: np.mean([min(self._stated_db(each, self._elements_m[cells])) for each in users])
            for keys, cells in _other_wirings(self._panel, self._cell)
        }
        best_db = min(losses_db.values(), default=np.inf)
        # The best of a dozen wirings gains something by chance, so it must explain most of it.
        if stated_db - best_db < max(CLEARLY_DB, 2 * best_db):
            return None
        ranked = sorted(losses_db, key=lambda keys: round(losses_db[keys], 2))
        fitting = [keys for keys in ranked if losses_db[keys] < best_db + CLEARLY_DB]
        return (
            f"The calibration of {self._users[user].name} is not of one direct path with this "
            f"wiring: it is {stated_db:.1f} dB from one. It would be within {best_db:.1f} dB "
            f"with {', or with '.join(fitting[:_MOST_WIRINGS])} in [surface.wiring]. "
            "Check the wiring and the signs of the positions, and calibrate again."
        )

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
