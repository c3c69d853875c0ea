"""The wave that leaves each cell: from a bench's geometry, or from a calibration at one place."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from trtc_hw.app.bench import Bench, load_bench
from trtc_hw.app.bench.experiment import User
from trtc_hw.app.path_check import PathCheck
from trtc_hw.app.results.compatibility import check_made_for, with_users_of
from trtc_hw.app.results.result import Result
from trtc_hw.arrays import (
    ComplexArray,
    FloatArray,
    IntArray,
    int_array,
    positive_number,
    sum_by_label,
)
from trtc_hw.beam import Beam, beam_of, summed_towards
from trtc_hw.calibration import Calibration, channels_of
from trtc_hw.calibration.acquire.captured import IQ_UNSETTLED
from trtc_hw.calibration.coupled_model import CoupledModel
from trtc_hw.display import shown
from trtc_hw.errors import InputError
from trtc_hw.geometry import plane_wave, spherical_wave
from trtc_hw.mapping.model.polygons import largest_sum
from trtc_hw.mapping.steering import onward_paths

# A tile whose elements cancel at the user to under this share of their sum tells little about
# them, and dividing by that sum would only magnify the noise.
_LEAST_TILE_SHARE = 0.1
_PHASES = 64  # of the beams among which a coupled model chooses


@shown("fields", "frequency_hz", "reference", "notes")
@dataclass(frozen=True, eq=False)
class Aperture:
    """A panel as an antenna in free space. Its fields have no absolute scale."""

    fields: ComplexArray  # elements x states
    elements_m: FloatArray
    frequency_hz: float
    tiles: IntArray
    rows: int
    reference: str | None = None  # the user at whom the cells were measured
    findings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()  # what the calibration could not check
    # If the cells couple, this predicts each one's wave, and `fields` only approximates that.
    coupled: CoupledModel | None = None

    @property
    def measured(self) -> bool:
        return self.reference is not None

    def pattern(
        self, direction_deg: ArrayLike | None = None, focus_m: ArrayLike | None = None
    ) -> IntArray:
        """Each element's state for the strongest field in a direction, or at a spot."""
        responses = self.responses(direction_deg, focus_m)
        if self.coupled is None:
            return largest_sum(responses)[self.tiles]
        # The sum over cells rates its beams at all phases nearly alike, so the model chooses.
        turns = np.exp(2j * np.pi * np.arange(_PHASES) / _PHASES)[:, None, None]
        beams = (turns * responses).real.argmax(axis=2)
        onward = onward_paths(self.elements_m, self.frequency_hz, direction_deg, focus_m)
        return np.asarray(beams[np.abs(self._waves(beams) @ onward).argmax()])

    def responses(self, direction_deg: ArrayLike | None, focus_m: ArrayLike | None) -> ComplexArray:
        """What each tile, in each state, adds to the field there."""
        onward = onward_paths(self.elements_m, self.frequency_hz, direction_deg, focus_m)
        return sum_by_label(self.fields * onward[:, None], self.tiles)

    def field(
        self,
        patterns: ArrayLike,
        azimuth_deg: ArrayLike,
        elevation_deg: ArrayLike = 0.0,
        range_m: float | None = None,
    ) -> ComplexArray:
        """The field (..., angles) of `patterns` (..., elements), far away or at `range_m`."""

        def paths(towards: FloatArray) -> ComplexArray:
            if range_m is None:
                wave = plane_wave(self.elements_m, towards, self.frequency_hz)
                return np.asarray(wave * np.sqrt(np.abs(towards[:, 2:])))
            points_m = positive_number("range_m", range_m) * towards
            return _cell_paths(self.elements_m, points_m, self.frequency_hz)

        return summed_towards(self._waves(patterns), paths, azimuth_deg, elevation_deg)

    def beam(
        self, states: IntArray, direction_deg: ArrayLike | None, focus_m: ArrayLike | None
    ) -> Beam:
        """The lobes of a pattern that was aimed in this direction, or at this spot."""
        waves = self._waves(states).reshape(self.rows, -1)
        return beam_of(waves, self.elements_m, self.frequency_hz, direction_deg, focus_m)

    def _waves(self, patterns: ArrayLike) -> ComplexArray:
        states, (count, state_count) = int_array("patterns", patterns), self.fields.shape
        if states.shape[-1:] != (count,) or ((states < 0) | (states >= state_count)).any():
            raise InputError(
                f"a pattern must be a row of {count} states, each from 0 to {state_count - 1}"
            )
        if self.coupled is not None:
            return self.coupled.predict(states.reshape(-1, count)).reshape(states.shape)
        return np.asarray(self.fields[np.arange(count), states])


def aperture_of(
    bench: str | Path | Bench, calibration: Result | None = None, reference: str | None = None
) -> Aperture:
    """The bench's panel, from its geometry or from the cells that `calibration` measured.

    The cells are taken as the user `reference` saw them. By default that is the user, of those
    with a position, whose channels are closest to one direct path.
    """
    bench = load_bench(bench)
    panel, frequency_hz = bench.settings.surface, bench.settings.vna.frequency_hz
    elements_m, feed_m = panel.elements_m(frequency_hz), panel.feed_position_m
    feed = np.ones(panel.elements, complex)
    if feed_m is not None:
        feed = spherical_wave(elements_m, feed_m, frequency_hz).astype(complex)
    nominal = Aperture(
        np.outer(feed, bench.cell.transmission), elements_m, frequency_hz, panel.tiles, panel.rows
    )
    if calibration is None:
        if reference is not None:
            raise InputError("a reference user needs a calibration")
        if feed_m is None:
            raise InputError(f"{bench.path}: steering needs surface.feed_position_m")
        return nominal

    cells, users = calibrated_users(bench, calibration)
    if feed_m is None and cells.responses.shape[1] < panel.elements:
        raise InputError(
            f"{bench.path}: steering needs surface.feed_position_m, since a calibration of tiles "
            "does not show how the feed lights the elements of each"
        )
    if any(note.startswith(IQ_UNSETTLED) for note in calibration.notes):
        cells = replace(cells, phase="ambiguous")
    check = PathCheck(bench, cells, users)
    if not check.placed:
        raise InputError(
            f"{bench.path}: to point from a calibration, give position_m for a user, as it was "
            "when the calibration was made"
        )
    user = check.best_user() if reference is None else user_index(users, reference)
    if user not in check.placed:
        raise InputError(f"{bench.path}: {users[user].name} has no position_m")

    check_responds(cells, user, users[user].name)
    cells = check.settled(user)
    # Only the differences between states are measured. Their mean is the cell table's.
    resting = channels_of(cells, bench.cell)[user] * bench.cell.transmission.mean()
    paths = feed * _cell_paths(elements_m, np.array(users[user].position_m), frequency_hz)
    sums, most = sum_by_label(paths, cells.tiles), sum_by_label(np.abs(paths), cells.tiles)
    inverse = sums.conj() / np.maximum(np.abs(sums), _LEAST_TILE_SHARE * most) ** 2
    by_tile = (cells.responses[user] + resting[:, None]) * inverse[:, None]
    if (coupled := cells.coupled) is not None:  # Each cell becomes a user who sees it alone.
        own = np.diag(coupled.paths[user] * feed * inverse)
        coupled = replace(coupled, paths=own, direct=np.zeros(len(own), complex))
    return replace(
        nominal,
        coupled=coupled,
        fields=feed[:, None] * by_tile[cells.tiles],
        tiles=cells.tiles,
        reference=users[user].name,
        findings=check.findings(user),
        notes=check.notes(user),
    )


def calibrated_users(bench: Bench, stored: Result) -> tuple[Calibration, tuple[User, ...]]:
    """A result's calibration and its users, once they are known to be this bench's.

    The users have the bench file's names and positions, so that a wrong position can be corrected
    there. One that the file does not place keeps the position that it was calibrated with.
    """
    if stored.calibration is None:
        raise InputError("the stored result holds no calibration")
    check_made_for(stored, bench)
    pairs = zip(stored.experiment.users, with_users_of(stored, bench).settings.users, strict=True)
    return stored.calibration, tuple(
        now.model_copy(update={"position_m": now.position_m or then.position_m})
        for then, now in pairs
    )


def check_responds(cells: Calibration, user: int, name: str) -> None:
    if not np.abs(cells.responses[user]).max() > 1e-12 * np.abs(cells.leakage[user]):
        raise InputError(
            f"no pattern changed the reading of {name} in this calibration: check the bench with "
            "`trtc doctor`, and calibrate again"
        )


def user_index(users: Sequence[User], name: str) -> int:
    names = [user.name for user in users]
    if name not in names:
        raise InputError(f"there is no user {name!r}: the users are {', '.join(map(repr, names))}")
    return names.index(name)


def _cell_paths(elements_m: FloatArray, points_m: FloatArray, frequency_hz: float) -> ComplexArray:
    """The paths (..., N) to points. A cell's power falls with its projected area, as the cosine."""
    offsets_m = points_m[..., None, :] - elements_m
    cosines = np.abs(offsets_m[..., 2]) / np.linalg.norm(offsets_m, axis=-1)
    return np.asarray(np.sqrt(cosines) * spherical_wave(elements_m, points_m, frequency_hz))
