"""Find stuck and weak tiles, allowing for the feed's taper, for fading and for noise."""

import numpy as np

from trtc_hw.arrays import BoolArray, FloatArray, IntArray
from trtc_hw.calibration.model import Calibration, fit_error_power, surface_power

WEAK_BELOW_DB = -10.0
_CERTAIN = 0.999  # the chance of a fault above which a tile is called stuck or weak
_LIKELY = 0.9  # the chance above which it is called suspect
_SOMEWHERE = 0.99  # no tile is suspect unless the panel has some fault with this chance
_CERTAIN_ALONE = 0.99999  # replaces _CERTAIN for a single user whose channel fades
_FADING_VARIANCE = 0.15  # of the tiles' power, above which a channel counts as fading
_WEAK_LEVELS_DB = np.array([-12.0, -18.0, -24.0, -30.0])
_STUCK_LEVELS_DB = np.array([-300.0, -35.0])  # A stuck cell may still respond a little.
_MIN_TILES = 4
# A healthy tile's level about the taper is log-normal, and each user sees it with Rician fading.
# The panel itself shows which spread and which Rice factor hold, and what share is stuck.
_HEALTHY_LEVELS_DB = np.arange(-24.0, 10.0, 3.0)
_SPREADS_DB = np.array([2.0, 3.0, 4.5, 6.0])
_RICE_FACTORS = (0.0, 1.0, 2.0, 3.5, 6.0, 12.0, 30.0)
_STUCK_SHARES = np.array([1e-9, 0.003, 0.02, 0.06, 0.25])
_STUCK_SHARE_PRIOR = np.array([0.98, 0.006, 0.006, 0.006, 0.002])
_WEAK_TILES_PRIOR = 0.01  # on a whole panel


def find_faults(
    calibration: Calibration, shape: tuple[int, int] | None
) -> tuple[BoolArray, BoolArray, BoolArray]:
    """Stuck, weak, and suspect (faulty, unless it lies in a deep fade), for each tile.

    Where the readings cannot tell, a tile is none of these.
    """
    from scipy.special import gammainccinv

    tile_count = calibration.responses.shape[1]
    # A fit from power understates its error once that is large.
    margin = 2 if calibration.phase == "measured" else 30
    users = surface_power(calibration) > margin * fit_error_power(calibration)
    if tile_count < _MIN_TILES or not users.any():
        none = np.zeros(tile_count, dtype=bool)
        return none, none, none

    power, noise, is_misshapen = _state_swings(calibration, users)
    taper, usual = _taper(power, calibration.tiles, shape)
    level = np.mean((power / taper)[:, usual], axis=1, keepdims=True) * taper
    power, noise = power / level, noise / level + 1e-12
    distinct = _distinct_users(power[:, usual])
    power, noise = power[distinct], noise[distinct]

    chance, any_chance = _fault_chances(power, noise)
    chance[power.mean(axis=0) > 10 ** (WEAK_BELOW_DB / 10)] = 0
    # With one user, the deepest fades look like faults, and the rest then seems to fade less.
    fades_alone = len(power) == 1 and np.var(power[:, usual]) > _FADING_VARIANCE
    is_faulty = chance > (_CERTAIN_ALONE if fades_alone else _CERTAIN)
    above_zero = np.sum(power / (noise + 10 ** (_STUCK_LEVELS_DB.max() / 10)), axis=0)
    stuck = is_faulty & (above_zero < gammainccinv(len(power), 1e-5))
    weak = (is_faulty | is_misshapen) & ~stuck
    return stuck, weak, (chance > _LIKELY) & (any_chance > _SOMEWHERE) & ~(stuck | weak)


def _state_swings(
    calibration: Calibration, users: BoolArray
) -> tuple[FloatArray, FloatArray, BoolArray]:
    """The power and noise (users x tiles) of each response along the panel's common state table.

    Also returns the tiles that differ much from that table, such as one with a dead diode of two.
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
    """The users to keep. One whose fading follows an earlier user's is not independent."""
    swings = np.sqrt(power) - np.sqrt(power).mean(axis=1, keepdims=True)
    swings /= np.linalg.norm(swings, axis=1, keepdims=True) + 1e-30
    return np.asarray(~np.any(np.tril(swings @ swings.T, k=-1) > 0.9, axis=1))


def _fault_chances(power: FloatArray, noise: FloatArray) -> tuple[FloatArray, float]:
    """The posterior chance that each tile is stuck or weak, and that any is, from powers of mean 1.

    A fade can explain one silent tile, but not several on a panel that fades little.
    """
    from scipy.special import logsumexp

    mean_db = -np.log(10) / 20 * _SPREADS_DB**2  # keeps the mean power at 1
    weights = -(((_HEALTHY_LEVELS_DB[:, None] - mean_db) / _SPREADS_DB) ** 2) / 2
    weights -= logsumexp(weights, axis=0)
    dead = _mean_of_logs(_log_likelihoods(power, noise, _STUCK_LEVELS_DB, 0))
    shares = _STUCK_SHARES[:, None, None]
    evidence, chances = [], []  # Rice factors x shares x spreads; the same x tiles
    for factor in _RICE_FACTORS:
        by_level = _log_likelihoods(power, noise, _HEALTHY_LEVELS_DB, factor)
        healthy = np.log1p(-shares) + logsumexp(by_level[:, None] + weights[..., None], axis=0)
        faint = _mean_of_logs(_log_likelihoods(power, noise, _WEAK_LEVELS_DB, factor))
        faulty = np.logaddexp(np.log(shares) + dead, np.log(_WEAK_TILES_PRIOR / len(dead)) + faint)
        either = np.logaddexp(healthy, faulty)
        evidence.append(np.log(_STUCK_SHARE_PRIOR)[:, None] + either.sum(axis=2))
        chances.append(np.exp(faulty - either))
    belief = np.exp(evidence - logsumexp(evidence))
    by_model = np.array(chances)
    none_chance = np.sum(belief * np.prod(1 - by_model, axis=3))
    return np.tensordot(belief, by_model, axes=3), float(1 - none_chance)


def _mean_of_logs(logs: FloatArray) -> FloatArray:
    return np.asarray(np.logaddexp.reduce(logs) - np.log(len(logs)))


def _log_likelihoods(
    power: FloatArray, noise: FloatArray, levels_db: FloatArray, rice_factor: float
) -> FloatArray:
    """The log likelihood (levels x tiles) of each tile's responses, under Rician fading."""
    from scipy.special import i0e

    level = 10 ** (levels_db[:, None, None] / 10)
    steady, scattered = level * rice_factor / (1 + rice_factor), level / (1 + rice_factor) + noise
    density = -((np.sqrt(power) - np.sqrt(steady)) ** 2) / scattered
    density += np.log(i0e(2 * np.sqrt(power * steady) / scattered) / scattered)
    return np.asarray(density.sum(axis=1))
