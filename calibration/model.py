"""A calibration: what each tile, in each state, adds to each user's reading."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from trtc_hw.arrays import ComplexArray, FloatArray, IntArray, int_array
from trtc_hw.calibration.coupled_model import CoupledModel, Coupling
from trtc_hw.cell import Cell
from trtc_hw.display import shown
from trtc_hw.errors import InputError

# "measured": from complex readings. From power readings, each user's common phase is arbitrary,
# and the fit is "ambiguous" (it may be the conjugate of the truth) until it is "resolved".
Phase = Literal["measured", "resolved", "ambiguous"]


@shown("responses", "phase", "holdout_error_db", "holdout_rms_db")
@dataclass(frozen=True, eq=False)
class Calibration:
    """The model `reading[k] = leakage[k] + sum(responses[k, t, state of tile t])`.

    A tile is a set of elements that switch together; most often each element is its own. Only
    differences between states can be measured, so a tile's responses sum to zero over its states,
    and the rest is in `leakage`. Phase and gain are those at the end of the run. What the readings
    could not show is NaN.

    With a `coupled` model, `predict` uses that model, and `responses` and `leakage` are the sum
    over cells that is closest to it.
    """

    responses: ComplexArray  # users x tiles x states
    leakage: ComplexArray  # users
    tiles: IntArray  # the tile of each element
    response_std: FloatArray  # users x tiles x states: the standard error of each response
    leakage_std: FloatArray  # users
    noise_std: FloatArray  # users: the noise of one reading
    holdout_rms_db: FloatArray  # users: RMS of predicted minus read power, on held-out patterns
    holdout_error_db: FloatArray  # users: error power over reading power, on held-out patterns
    drift_deg: FloatArray  # users: the span of phase drift that was taken out
    phase: Phase
    drift_db: FloatArray  # users: the span of gain drift that was taken out
    settling_share: FloatArray  # users: the share of a reading that is of the pattern before
    settling_std: FloatArray  # users: the standard error of that share
    misfit_std: FloatArray  # users: what the model misses beyond noise; 0 unless it is significant
    coupled: CoupledModel | None = None
    coupling: Coupling | None = None  # None unless the coupled model was asked for

    def predict(self, patterns: IntArray) -> ComplexArray:
        """The readings (patterns x users) of patterns of tile states (patterns x tiles)."""
        if self.coupled is not None:
            return self.coupled.predict(patterns)
        states = range(self.responses.shape[2])
        added = sum((patterns == state) @ self.responses[:, :, state].T for state in states)
        return np.asarray(self.leakage + added)


def channels_of(calibration: Calibration, cell: Cell) -> ComplexArray:
    """The channel matrix h (users x tiles) for a `Problem`.

    It is the least-squares solution of `responses[k, t] = h[k, t] * cell.transmission`.
    """
    shape = centred_transmission(cell, calibration.responses.shape[2])
    return np.asarray(calibration.responses @ shape.conj() / np.vdot(shape, shape).real)


def centred_transmission(cell: Cell, state_count: int) -> ComplexArray:
    """The part of the cell's transmission that differs between its states."""
    if cell.state_count != state_count:
        raise InputError(
            f"the cell has {cell.state_count} states, but the calibration has {state_count}"
        )
    return np.asarray(cell.transmission - cell.transmission.mean())


def fit_error_power(calibration: Calibration) -> FloatArray:
    """Each user's mean squared error of prediction over random patterns, without leakage."""
    return np.asarray(np.mean(calibration.response_std**2, axis=2).sum(axis=1))


def surface_power(calibration: Calibration) -> FloatArray:
    """Each user's mean power from the tiles over random patterns, without the fit's error."""
    power = np.abs(calibration.responses) ** 2 - np.nan_to_num(calibration.response_std) ** 2
    return np.asarray(np.maximum(power.mean(axis=2).sum(axis=1), 0))


def tile_map(rows: int, columns: int, tile_rows: int, tile_columns: int) -> IntArray:
    """The tile of each element, both counted row by row. The last tiles may be smaller.

    Control by columns is `tile_rows=rows, tile_columns=1`.
    """
    if not (1 <= tile_rows <= rows and 1 <= tile_columns <= columns):
        raise InputError(
            f"a tile of {tile_rows} x {tile_columns} does not fit a panel of {rows} x {columns}"
        )
    row, column = np.divmod(np.arange(rows * columns), columns)
    return np.asarray(row // tile_rows * -(-columns // tile_columns) + column // tile_columns)


def checked_tiles(tiles: ArrayLike | None, tile_count: int) -> IntArray:
    """The tile of each element; without `tiles`, each element is its own."""
    checked = int_array("tiles", np.arange(tile_count) if tiles is None else tiles, ndim=1)
    if not np.array_equal(np.unique(checked), np.arange(tile_count)):
        raise InputError(f"tiles must name every tile from 0 to {tile_count - 1}, and no other")
    return checked


def checked_patterns(patterns: ArrayLike, state_count: int) -> IntArray:
    checked = int_array("patterns", patterns, ndim=2)
    if checked.size == 0:
        raise InputError("there are no patterns")
    if checked.min() < 0 or checked.max() >= state_count:
        raise InputError(
            f"patterns must hold states from 0 to {state_count - 1}, "
            f"but they run from {checked.min()} to {checked.max()}"
        )
    return checked


def check_reading_count(readings: ComplexArray | FloatArray, pattern_count: int) -> None:
    if len(readings) != pattern_count:
        raise InputError(f"there are {pattern_count} patterns, but {len(readings)} readings")
    if readings.size == 0:
        raise InputError(f"the readings are empty: their shape is {readings.shape}")


def patterns_for(
    calibration: Calibration, patterns: ArrayLike, readings: ComplexArray | FloatArray
) -> IntArray:
    """Check that the patterns and their readings suit the calibration, and return the patterns."""
    users, tile_count, state_count = calibration.responses.shape
    checked = checked_patterns(patterns, state_count)
    check_reading_count(readings, len(checked))
    if (checked.shape[1], readings.shape[1]) != (tile_count, users):
        raise InputError(
            f"the calibration has {tile_count} tiles and {users} users, but the patterns have "
            f"{checked.shape[1]} tiles and the readings {readings.shape[1]} users"
        )
    return checked


def join_users(parts: Sequence[Calibration]) -> Calibration:
    """One calibration from those of several probe positions.

    Arrays other than `tiles` have users on their first axis, and tuples one item for each user.
    Any other field is taken from the part whose phase is least certain.
    """
    if len(parts) > 1 and any(part.coupling is not None for part in parts):
        raise InputError("join the users first, and then fit their coupling together")
    by_user: dict[str, Any] = {}
    for field in fields(Calibration):
        values = [getattr(part, field.name) for part in parts]
        if isinstance(values[0], np.ndarray) and field.name != "tiles":
            by_user[field.name] = np.concatenate(values)
        elif isinstance(values[0], tuple):
            by_user[field.name] = sum(values, ())
    least_sure = next((part for part in parts if part.phase == "ambiguous"), parts[0])
    return replace(least_sure, **by_user)
