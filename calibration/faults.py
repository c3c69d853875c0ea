"""Stuck and weak tiles, told from the feed's taper, from fading and from noise."""

import numpy as np

from trtc_hw.arrays import BoolArray, FloatArray, IntArray
from trtc_hw.calibration.model import Calibration, surface_power

WEAK_BELOW_DB = -10.0
_ODDS_PER_TILE = 100.0  # A verdict needs these odds, times the number of tiles.
_WEAK_LEVELS_DB = (-12.0, -18.0, -24.0, -30.0)
_STUCK_BELOW_DB = -35.0  # Neighbours lend a stuck cell a trace of response.
_MAX_RICE_FACTOR = 12.0
_MIN_TILES = 4


def find_faults(
    calibration: Calibration, shape: tuple[int, int] | None
) -> tuple[BoolArray, BoolArray]:
    """Stuck and weak, for each tile. Where the readings cannot tell, a tile is neither."""
    from scipy.special import gammainccinv

    tile_count = calibration.responses.shape[1]
    error = np.mean(calibration.response_std**2, axis=2)
    users = surface_power(calibration) > 2 * error.sum(axis=1)
    if tile_count < _MIN_TILES or not users.any():
        return np.zeros(tile_count, dtype=bool), np.zeros(tile_count, dtype=bool)

    power, noise, is_misshapen = _state_swings(calibration, users)
    taper, usual = _taper(power, calibration.tiles, shape)
    level = np.mean((power / taper)[:, usual], axis=1, keepdims=True) * taper
    power, noise = power / level, noise / level + 1e-12
    distinct = _distinct_users(power[:, usual])
    power, noise = power[distinct], noise[distinct]

    # A tile may lie below the fitted taper, and without a shape the whole taper is unknown.
    offsets_db = (0.0, -3.0) if shape else (0.0, -5.0, -10.0, -15.0)
    factor = _rice_factor(power[:, usual])
    healthy = _log_likelihood(power, noise, offsets_db, factor)
    dead = _log_likelihood(power, noise, (-300.0, _STUCK_BELOW_DB), 0)
    faint = _log_likelihood(power, noise, _WEAK_LEVELS_DB, factor)
    is_faulty = np.maximum(dead, faint) - healthy > np.log(_ODDS_PER_TILE * tile_count)
    is_faulty &= power.mean(axis=0) < 10 ** (WEAK_BELOW_DB / 10)
    above_zero = np.sum(power / (noise + 10 ** (_STUCK_BELOW_DB / 10)), axis=0)
    stuck = is_faulty & (above_zero < gammainccinv(len(power), 1e-5))
    return stuck, (is_faulty | is_misshapen) & ~stuck


def _state_swings(
    calibration: Calibration, users: BoolArray
) -> tuple[FloatArray, FloatArray, BoolArray]:
    """The power and noise (users x tiles) of each response along the panel's common state table.

    Also the tiles that depart far from that table, as one with a dead diode out of two does.
    """
    responses = calibration.responses[users]
    state_count = responses.shape[2]
    scale = np.sqrt(np.mean(np.abs(responses) ** 2, axis=(1, 2), keepdims=True))
    responses = responses / scale
    noise = np.sum((calibration.response_std[users] / scale) ** 2, axis=2) / (state_count - 1)
    # Each user has its own table, since a fit from power alone may have conjugated it.
    tables = np.linalg.svd(responses, full_matrices=False)[2][:, 0]
    power = np.abs(np.einsum("kts,ks->kt", responses, tables.conj())) ** 2
    rest = np.sum(np.abs(responses) ** 2, axis=2) - power
    is_clear = np.sum(rest - 10 * (state_count - 2) * noise, axis=0) > 0.3 * power.sum(axis=0)
    return power, noise, is_clear & (rest.sum(axis=0) > 0.02 * len(power))


def _taper(
    power: FloatArray, tiles: IntArray, shape: tuple[int, int] | None
) -> tuple[FloatArray, BoolArray]:
    """The smooth trend of power over the tiles, and the tiles that are not far below it."""
    sizes = np.bincount(tiles)
    trends = [np.ones(len(sizes)), np.log(sizes / sizes.max())]
    if shape:
        for place, length in zip(np.divmod(np.arange(len(tiles)), shape[1]), shape, strict=True):
            centre = np.bincount(tiles, (place + 0.5) / length - 0.5) / sizes
            trends += [centre, centre**2] if len(sizes) >= 12 else []
    basis = np.column_stack(trends)
    log_power = np.log(power.mean(axis=0) + 1e-30)
    trend = np.full(len(sizes), np.quantile(log_power, 0.75))
    for depth in (4.0, 2.5, 2.0):  # nepers of power
        usual = log_power >= trend - depth
        trend = basis @ np.linalg.lstsq(basis[usual], log_power[usual])[0]
    return np.exp(trend), usual


def _distinct_users(power: FloatArray) -> BoolArray:
    """Leave out a user who fades together with an earlier one, and so is no second witness."""
    swings = np.sqrt(power) - np.sqrt(power).mean(axis=1, keepdims=True)
    swings /= np.linalg.norm(swings, axis=1, keepdims=True) + 1e-30
    return np.asarray(~np.any(np.tril(swings @ swings.T, k=-1) > 0.9, axis=1))


def _rice_factor(power: FloatArray) -> float:
    """A cautious ratio of steady to scattered power, from the spread of powers of mean 1."""
    spread = float(np.var(power)) * (1 + 5 / np.sqrt(power.size))
    steady = np.sqrt(max(1 - spread, 0))
    return float(min(steady / (1 - steady + 1e-12), _MAX_RICE_FACTOR))


def _log_likelihood(
    power: FloatArray, noise: FloatArray, levels_db: tuple[float, ...], rice_factor: float
) -> FloatArray:
    """Of each tile's responses, if all users see it at one of the levels, with Rician fading."""
    from scipy.special import i0e

    level = 10 ** (np.array(levels_db)[:, None, None] / 10)
    steady, scattered = level * rice_factor / (1 + rice_factor), level / (1 + rice_factor) + noise
    density = -((np.sqrt(power) - np.sqrt(steady)) ** 2) / scattered
    density += np.log(i0e(2 * np.sqrt(power * steady) / scattered) / scattered)
    return np.asarray(np.logaddexp.reduce(density.sum(axis=1)) - np.log(len(levels_db)))
