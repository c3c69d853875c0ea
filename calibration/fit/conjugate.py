"""Settle whether a fit from power readings is the channel or its conjugate."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from trtc_hw.arrays import ComplexArray, FloatArray, complex_array
from trtc_hw.calibration.model import (
    Calibration,
    centred_transmission,
    channels_of,
    patterns_for,
)
from trtc_hw.cell import Cell
from trtc_hw.errors import InputError

_MIN_ODDS = 1e4
# Wrong geometry is not random, so odds alone are not trusted: the better candidate must also
# explain this share of the power, and this much more than the other.
_MIN_MATCH = 0.4
_MIN_LEAD = 0.2


def resolve_conjugate(calibration: Calibration, expected: ArrayLike, cell: Cell) -> Calibration:
    """Choose, for each user, the candidate like the `expected` channels (users x tiles).

    `expected` comes from geometry, the feed's wave included; its scale and common phase are free.
    The result is "resolved" if every user's choice is clear, and otherwise is `calibration`.
    """
    channels = complex_array("expected", expected, ndim=2)
    if channels.shape != calibration.responses.shape[:2]:
        raise InputError(
            f"expected must be users x tiles, {calibration.responses.shape[:2]}, "
            f"not {channels.shape}"
        )
    mirrored = replace(calibration, responses=calibration.responses.conj())
    kept, flipped = (_match(channels_of(each, cell), channels) for each in (calibration, mirrored))
    return _choose(calibration, kept, flipped, channels.shape[1] - 1)


def resolve_by_readings(
    calibration: Calibration, patterns: ArrayLike, readings: ArrayLike
) -> Calibration:
    """As `resolve_conjugate`, from complex readings (patterns x users) of `check_patterns`."""
    values = complex_array("readings", readings, ndim=2)
    predicted = calibration.predict(patterns_for(calibration, patterns, values))
    values, predicted = ((each - each.mean(axis=0)).T for each in (values, predicted))
    kept, flipped = _match(predicted, values), _match(predicted.conj(), values)
    return _choose(calibration, kept, flipped, values.shape[1] - 2)


def resolve_by_cell(calibration: Calibration, cell: Cell) -> Calibration:
    """Choose by the sense in which the states turn. States in one line, as any two are, cannot."""
    responses = calibration.responses
    _, tile_count, state_count = responses.shape
    table = centred_transmission(cell, state_count)
    total = np.sum(np.abs(responses) ** 2, axis=(1, 2)) * np.vdot(table, table).real + 1e-300
    kept, flipped = (
        np.sum(np.abs(responses @ each) ** 2, axis=1) / total for each in (table.conj(), table)
    )
    return _choose(calibration, kept, flipped, tile_count * (state_count - 2))


def cell_can_resolve(cell: Cell) -> bool:
    """Whether `resolve_by_cell` can be expected to choose, for cells that are like this one."""
    table = centred_transmission(cell, cell.state_count)[None]
    return bool(_match(table, table.conj())[0] < 1 - 2 * _MIN_LEAD)


def _match(first: ComplexArray, second: ComplexArray) -> FloatArray:
    """The share of each row's power that the other array's row explains."""
    lengths = np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1)
    return np.asarray((np.abs(np.sum(first * second.conj(), axis=1)) / (lengths + 1e-300)) ** 2)


def _choose(
    calibration: Calibration, kept: FloatArray, flipped: FloatArray, freedom: int
) -> Calibration:
    better, worse = np.maximum(kept, flipped), np.minimum(kept, flipped)
    log_odds = freedom * np.log((1 + 1e-9 - worse) / (1 + 1e-9 - better))
    clear = (log_odds > np.log(_MIN_ODDS)) & (better > _MIN_MATCH) & (better - worse > _MIN_LEAD)
    if calibration.phase != "ambiguous" or not clear.all():
        return calibration
    responses, leakage, flip = calibration.responses, calibration.leakage, flipped > kept
    return replace(
        calibration,
        responses=np.where(flip[:, None, None], responses.conj(), responses),
        leakage=np.where(flip, leakage.conj(), leakage),
        phase="resolved",
    )
