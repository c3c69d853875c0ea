"""What a user should know about a result, in plain sentences. diagnosis.py covers the cells."""

from collections.abc import Iterator

import numpy as np

from trtc_hw.app.bench.panel import Panel
from trtc_hw.app.results.result import Result, why_static
from trtc_hw.app.results.table_plan import (
    DEFAULT_SLOTS,
    FRAMES_FOR_ANY_BURST,
    limits_of,
    room_lacking,
)
from trtc_hw.arrays import BoolArray, FloatArray, IntArray
from trtc_hw.calibration import tile_map
from trtc_hw.calibration.health.diagnosis import name_users
from trtc_hw.mapping import frames_that_fit
from trtc_hw.problem import Problem
from trtc_hw.rates import Rates, lowest_in_groups, turn_rates
from trtc_hw.units import power_db

SHORTFALL = 0.05  # Report a measured rate that differs from the predicted one by this share,
NOISE_SHARE = 0.1  # and a VNA that makes up this share of a user's noise and distortion.
# A group gets nothing if its rate is below this many bit/s/Hz, or this share of the best group's.
LEAST_RATE, LEAST_SHARE = 0.01, 0.02
# A user is weak if, served alone, it is this far below another and has under this share of that
# one's rate. Either test by itself would flag ordinary fades, at high or at low SNR.
WEAK_USER_DB, WEAK_USER_SHARE = 10.0, 0.5
LEAST_SNR_ALONE = 1.0  # Below this, a user gets little under any objective.
MOST_LISTED_TILES = 8
# Against QPSK's Shannon ceiling, a dense constellation loses up to about this much SINR, to its
# peaks and its shape. It is advised if it would still carry this many times as much.
DENSE_LOSS_DB, WORTHWHILE_GAIN = 4.0, 1.15
_DROPPED = (
    'The objective "sum" drops a group when that raises the total. To serve every group, '
    'set solver.objective = "max_min", or pass --objective max_min to solve or map.'
)


def findings_of(result: Result) -> Iterator[str]:
    yield from _tiles(result)
    yield from _weights(result)
    yield from _weak_users(result)
    yield from _unserved_groups(result)
    yield from _static_above_ideal(result)
    yield from _default_constellation(result)
    yield from _table(result)
    yield from _measurement(result)
    yield from result.all_notes


def _tiles(result: Result) -> Iterator[str]:
    if result.calibration is None:
        return
    tiles, panel = result.calibration.tiles, result.experiment.panel
    sizes = np.bincount(tiles)
    if len(sizes) >= (panel.tiles.max() + 1 if panel else sizes.sum()):
        return
    if panel is not None and (shape := _tile_shape(tiles, panel)):
        yield f"Some elements always switched together, so each {shape} is one tile."
        return
    tied = [np.flatnonzero(tiles == tile) for tile in np.flatnonzero(sizes > 1)]
    listed = "; ".join(", ".join(map(str, elements)) for elements in tied[:MOST_LISTED_TILES])
    more = len(tied) - MOST_LISTED_TILES
    yield (
        f"Some elements always switched together, so each set is one tile: {listed}"
        f"{f'; and {more} more sets' if more > 0 else ''}."
    )


def _tile_shape(tiles: IntArray, panel: Panel) -> str | None:
    """The name of the tiles' shape, if they form a regular grid."""
    first = tiles.reshape(panel.rows, panel.columns) == tiles[0]
    rows, columns = int(first[:, 0].sum()), int(first[0].sum())
    if not np.array_equal(tiles, tile_map(panel.rows, panel.columns, rows, columns)):
        return None
    names = {(panel.rows, 1): "column", (1, panel.columns): "row"}
    return names.get((rows, columns), f"block of {rows} x {columns} elements")


def _weights(result: Result) -> Iterator[str]:
    experiment, beams = result.experiment, result.beams
    if beams is None:
        return
    if beams.static:
        reason = why_static(result) or "the settings ask for that"
        turns = (
            f" The {experiment.group_count} groups are served in turn, one pattern each, and "
            "every rate counts only its group's share of the time."
        )
        yield f"The codes are static, since {reason}.{turns * (experiment.group_count > 1)}"
    if not beams.converged:
        yield f"The solver did not converge: {beams.message}."
    if beams.given and result.codes is not None and experiment.codes.method == "optimised":
        yield (
            'The mapping method "optimised" only starts from your weights, and its rate says '
            'little about them. The method "faithful" gives users the gains of your weights.'
        )


def _weak_users(result: Result) -> Iterator[str]:
    """Users whose weak signal holds others down."""
    beams, problem = result.beams, result.problem
    if beams is None or problem is None:
        return
    snr, shared = _snr_alone(problem), _shares_one_rate(result)
    peers = shared | (problem.groups[:, None] == problem.groups)
    best = (snr * peers).max(axis=1)
    far_below = snr < best * 10 ** (-WEAK_USER_DB / 10)
    weak = far_below & (np.log1p(snr) < WEAK_USER_SHARE * np.log1p(best))
    if not weak.any():
        return
    held = (
        'The objective "max_min" holds every group down to the weakest user'
        if shared
        else "A group gets the rate of its weakest user"
    )
    yield (
        f"{held}, and the signal of {_named(result, weak)} is weak: even alone, the SNR would be "
        f"as low as {power_db(snr[weak].min()):z.0f} dB, against "
        f"{power_db(best[weak].max()):z.0f} dB for another user. Check that antenna and its cable, "
        "move it, or leave that user out."
    )


def _snr_alone(problem: Problem) -> FloatArray:
    """Each user's SNR if the whole panel served it alone."""
    return np.asarray((np.abs(problem.channels) @ np.sqrt(problem.power_w)) ** 2 / problem.noise_w)


def _shares_one_rate(result: Result) -> bool:
    """Whether the weakest user of all sets every group's rate."""
    assert result.beams is not None
    solved_together = not (result.beams.static or result.beams.given)
    return solved_together and result.experiment.solver.objective == "max_min"


def _named(result: Result, users: BoolArray) -> str:
    return name_users(users, [user.name for user in result.experiment.users])


def _unserved_groups(result: Result) -> Iterator[str]:
    if not result.rates:
        return
    by_group = _by_group(list(result.rates.values())[-1])
    unserved = _gets_nothing(by_group)
    if not unserved.any():
        return
    listed = ", ".join(map(str, np.flatnonzero(unserved)))
    who = f"Group {listed} gets" if unserved.sum() == 1 else f"Groups {listed} get"
    yield (
        f"{who} nothing: at most {by_group[unserved].max():.3f} bit/s/Hz. "
        f"{_why_unserved(result, unserved)}"
    )


def _by_group(rates: Rates) -> FloatArray:
    return rates.group if rates.carried_group is None else rates.carried_group


def _gets_nothing(by_group: FloatArray) -> BoolArray:
    return np.asarray(by_group < max(LEAST_RATE, LEAST_SHARE * by_group.max()))


def _why_unserved(result: Result, unserved: BoolArray) -> str:
    beams, problem = result.beams, result.problem
    assert beams is not None and problem is not None
    concerned = unserved[problem.groups] | _shares_one_rate(result)
    dropped = not unserved.all() and problem.objective == "sum" and not beams.static
    if (too_weak := concerned & (_snr_alone(problem) < LEAST_SNR_ALONE)).any():
        others = set(np.flatnonzero(unserved)) - set(problem.groups[too_weak])
        also = f" {_DROPPED}" if others and dropped and not beams.given else ""
        return (
            f"The signal of {_named(result, too_weak)} is too weak, even alone: check the "
            f"channels, the power and the noise.{also}"
        )
    if (
        result.codes is not None
        and not _gets_nothing(_by_group(result.codes.rates))[unserved].any()
    ):
        return (
            "More was predicted, so the channel may have changed since calibration, or the "
            "readings may be too noisy."
        )
    if beams.given:
        return "The weights that were given may leave them out."
    if dropped:
        return _DROPPED
    return (
        "Each user could be served alone, so there may be too many users or too few slots, or the "
        "users' channels may be too much alike."
    )


def _static_above_ideal(result: Result) -> Iterator[str]:
    codes, beams, problem = result.codes, result.beams, result.problem
    if codes is None or beams is None or problem is None or not codes.static:
        return
    above = codes.rates.group > beams.rates.group + 0.005  # It shows at two decimals.
    if result.calibration is None or not above.any():
        return
    leakage = result.calibration.leakage * result.experiment.feed_amplitude
    without = turn_rates(codes.received - leakage[:, None], problem.groups, problem.noise_w)
    if (without.group < codes.rates.group)[above].any():
        yield (
            "A static pattern beats the ideal rate because of leakage: part of the feed's signal "
            "reaches the users whatever the pattern. The ideal rate counts only the switched part, "
            "but the pattern is chosen to add in phase with the leakage. Without the leakage, the "
            f"Shannon ceiling would be {without.sum_rate:.2f} bit/s/Hz, not {codes.sum_rate:.2f}."
        )


def _default_constellation(result: Result) -> Iterator[str]:
    """Advise "auto" where QPSK was not asked for, and more bits would both fit and get through."""
    codes, experiment, carried = result.codes, result.experiment, result.carried_rate
    if codes is None or codes.constellation != "qpsk" or experiment.constellation_chosen:
        return
    if experiment.codes.constellation != "qpsk" or not carried:
        return
    sinr = lowest_in_groups(list(result.rates.values())[-1].sinr, experiment.groups)
    bits = np.log2(1 + sinr * 10 ** (-DENSE_LOSS_DB / 10)).sum()
    room = frames_that_fit(len(result.tiles), codes.states.shape[2], limits_of(result))
    if min(bits, room.bit_length() - 1) > WORTHWHILE_GAIN * carried:
        yield (
            "The constellation limits the rate: QPSK, the default, carries at most 2 bits a symbol "
            'for each group, and the SINR allows more. Set codes.constellation = "auto" in the '
            "bench file, or pass --constellation auto to `trtc map`."
        )


def _table(result: Result) -> Iterator[str]:
    codes, experiment = result.codes, result.experiment
    if codes is None or codes.static:
        return
    slots, limits = codes.states.shape[2], limits_of(result)
    if experiment.codes.slots is None and slots != DEFAULT_SLOTS:
        yield (
            f"The codes have {slots} slots, because the table would not fit "
            f"{limits.identity if limits else 'the size limit'} with the default {DEFAULT_SLOTS}. "
            "Fewer slots give coarser phases and amplitudes. Set codes.slots to choose yourself."
        )
    if limits is not None and (room := room_lacking(result)) is not None:
        how = "cannot be sent"
        if room >= FRAMES_FOR_ANY_BURST:
            how = "can be sent only with a new table for each burst, which is slow"
        yield (
            f"The carried rate is that of a sample of frames, and {how}: {limits.identity} holds "
            f"{room:,} frames of {slots} slots, which is a whole table for "
            f"{room.bit_length() - 1} bits a symbol. `trtc send --dry-run` gives the rate that "
            "files would get."
        )
    if experiment.power_only:
        yield (
            "A receiver of power alone cannot measure time modulation by stepping, so there is no "
            'measured rate. Set codes.mode = "static" for one.'
        )


def _measurement(result: Result) -> Iterator[str]:
    measurement, codes, calibration = result.measurement, result.codes, result.calibration
    if measurement is None or codes is None:
        return
    predicted, measured = measurement.tried_predicted[0], measurement.tried_measured[0]
    if abs(measured - predicted) > SHORTFALL * predicted:
        best = measurement.rates.sum_rate
        gain = f" Refinement raised that to {best:.2f}." if best > measured else ""
        yield (
            f"The codes as mapped measured {measured:.2f} bit/s/Hz against a predicted "
            f"{predicted:.2f}, as Shannon ceilings. The channel may have changed since "
            "calibration, the cells may couple, or the readings may be too noisy for these "
            f"nulls.{gain}"
        )
    if calibration is not None and not codes.static:
        slots = codes.states.shape[2]
        vna_noise_w = (calibration.noise_std * result.experiment.feed_amplitude) ** 2 / slots
        if result.experiment.radio and measurement.noise_std is not None:
            vna_noise_w = measurement.noise_std**2 / slots  # A radio's calibration is briefer.
        assert result.problem is not None
        power_w = np.mean(np.abs(measurement.received) ** 2, axis=1) + result.problem.noise_w
        share = np.max(vna_noise_w * (1 + measurement.rates.sinr) / power_w)
        if share > NOISE_SHARE:
            whose = "readings'" if result.experiment.radio else "VNA's own"
            yield (
                f"The {whose} noise is up to {min(share, 1):.0%} of a user's noise and "
                "distortion, so the measured rate understates the link. Raise vna.averages, or "
                "narrow vna.if_bandwidth_hz."
            )
