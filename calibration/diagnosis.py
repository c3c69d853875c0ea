"""What is wrong with a bench, in plain words, from its calibration alone."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from trtc_hw.arrays import BoolArray, FloatArray, IntArray
from trtc_hw.calibration.faults import WEAK_BELOW_DB, find_faults
from trtc_hw.calibration.model import Calibration, surface_power
from trtc_hw.errors import InputError
from trtc_hw.units import power_db

# The least of each fault that is worth a finding.
LOW_SNR_DB = 20.0
SETTLING_SHARE = 0.01
MISFIT_DB = -30.0
DRIFT_DEG = 10.0
DRIFT_DB = 0.5
_GROSS_SHARE = 0.25
_LEGIBLE_SNR_DB = 10.0
_LISTED_TILES = 12


@dataclass(frozen=True, eq=False)
class Diagnosis:
    stuck: BoolArray  # tiles
    weak: BoolArray  # tiles
    snr_db: FloatArray  # users: the tiles' mean power over random patterns, over a reading's noise
    findings: tuple[str, ...]  # none on a healthy bench


def diagnose(
    calibration: Calibration, *, averages: int = 1, shape: tuple[int, int] | None = None
) -> Diagnosis:
    """Judge a calibration whose readings were each the mean of `averages` sweeps.

    `shape` is the panel's rows and columns of elements. With it the feed's taper can be told from
    a fault, so more faults are found, and findings name them by row and column.
    """
    if averages < 1:
        raise InputError(f"averages must be at least 1, not {averages}")
    if shape is not None and (min(shape) < 1 or math.prod(shape) != len(calibration.tiles)):
        raise InputError(
            f"a panel of {shape[0]} x {shape[1]} does not have the calibration's "
            f"{len(calibration.tiles)} elements"
        )
    signal = surface_power(calibration)
    snr_db = power_db(signal / np.maximum(calibration.noise_std**2, 1e-30 * signal + 1e-300))
    unsettled = calibration.settling_share > np.maximum(
        SETTLING_SHARE, 5 * calibration.settling_std
    )
    share = np.where(unsettled, calibration.settling_share, 0)
    stuck, weak = find_faults(calibration, shape)
    # Bad settling passes for noise, and a buried signal for anything: report the root cause alone.
    trusted_snr_db = np.where(unsettled | (share.max() > _GROSS_SHARE), np.nan, snr_db)
    legible = ~(snr_db < _LEGIBLE_SNR_DB) & (share.max() <= _GROSS_SHARE)
    findings = (
        *_settling(share),
        *_low_signal(calibration, signal, trusted_snr_db, averages),
        *_faulty_tiles(stuck, weak, calibration.tiles, shape),
        *_misfit(calibration, signal, share, legible),
        *_drift(calibration, signal, share, legible),
        *_unverified(calibration),
    )
    return Diagnosis(stuck, weak, snr_db, findings)


def name_users(chosen: BoolArray) -> str:
    """As in "user 0" or "users 1, 3"."""
    numbers = np.flatnonzero(chosen)
    return f"user{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers))}"


def _settling(shares: FloatArray) -> Iterator[str]:
    if (unsettled := shares > 0).any():
        share = float(shares.max())
        longer = math.ceil(math.log(0.001) / math.log(min(share, 0.9)))
        yield (
            f"The settling time is too short: up to {share:.0%} of a reading of "
            f"{name_users(unsettled)} still comes from the pattern before. Make the time from "
            f"each pattern to its reading at least {longer} times as long, and calibrate again."
        )


def _low_signal(
    calibration: Calibration, signal: FloatArray, snr_db: FloatArray, averages: int
) -> Iterator[str]:
    error = np.mean(calibration.response_std**2, axis=2).sum(axis=1)
    low = snr_db < LOW_SNR_DB
    lost = low & (signal <= error)
    if lost.any():
        yield (
            f"The readings of {name_users(lost)} do not follow the patterns by more than their "
            "noise. Check the cables, the source and the surface's supply; then raise the power, "
            f"narrow the IF bandwidth, or try {100 * averages:,} averages."
        )
    if (low := low & ~lost).any():
        least_db = float(snr_db[low].min())
        raise_db = LOW_SNR_DB + 3 - least_db
        yield (
            f"There is too little signal for {name_users(low)}: the SNR is as low as "
            f"{least_db:.0f} dB, and a good calibration needs {LOW_SNR_DB:.0f} dB. Use "
            f"{math.ceil(averages * 10 ** (raise_db / 10)):,} averages instead of {averages:,}, "
            f"or gain {raise_db:.0f} dB from more power or a narrower IF bandwidth."
        )


def _faulty_tiles(
    stuck: BoolArray, weak: BoolArray, tiles: IntArray, shape: tuple[int, int] | None
) -> Iterator[str]:
    if stuck.any():
        yield (
            f"Stuck, with no change between states: {_name_tiles(stuck, tiles, shape)}. "
            "Check the diodes, bias lines and drivers there."
        )
    if weak.any():
        yield (
            f"Weak, by over {-WEAK_BELOW_DB:.0f} dB or in some states only: "
            f"{_name_tiles(weak, tiles, shape)}. Check the bias current there, and that nothing "
            "shades that part of the panel."
        )


def _name_tiles(chosen: BoolArray, tiles: IntArray, shape: tuple[int, int] | None) -> str:
    numbers = np.flatnonzero(chosen)
    are_cells = len(chosen) == len(tiles)
    names = []
    for number in numbers[:_LISTED_TILES]:
        place = ""
        if shape:
            row, column = divmod(int(np.argmax(tiles == number)), shape[1])
            place = f" ({'' if are_cells else 'from '}row {row}, column {column})"
        names.append(f"{number}{place}")
    more = f" and {len(numbers) - len(names)} more" if len(numbers) > len(names) else ""
    return f"{'cell' if are_cells else 'tile'}{'s' * (len(numbers) > 1)} {', '.join(names)}{more}"


def _misfit(
    calibration: Calibration, signal: FloatArray, share: FloatArray, legible: BoolArray
) -> Iterator[str]:
    # Settling leaves some misfit of its own, from the first reading and from older patterns.
    least = 10 ** (MISFIT_DB / 10) + 2 * share**2
    poor = legible & (calibration.misfit_std**2 > least * signal)
    if poor.any():
        misfit_db = power_db(calibration.misfit_std**2) - power_db(signal)
        cause = (
            "No pattern was read again after a long time, so this may be drift or coupling "
            "between cells. Add such repeats to tell which."
            if np.isnan(calibration.drift_db).all()
            else "Repeated patterns agree better, so coupling between cells or a receiver in "
            "compression is likelier than drift. Lower the power to rule out compression; "
            "refinement corrects for coupling."
        )
        yield (
            f"The model fits held-out patterns worse than noise explains, for {name_users(poor)}: "
            f"it misses up to {misfit_db[poor].max():.0f} dB of the signal. {cause}"
        )
    unexplained = np.isnan(calibration.misfit_std) & (calibration.holdout_error_db > -15)
    if unexplained.any():
        yield (
            f"The model fits held-out patterns poorly for {name_users(unexplained)}. Read at least "
            "8 of the patterns twice, far apart in time, to tell noise from coupling and drift."
        )


def _drift(
    calibration: Calibration, signal: FloatArray, share: FloatArray, legible: BoolArray
) -> Iterator[str]:
    # Noise alone can pass for a drift of a few times its ratio to the reading.
    level = np.sqrt(signal + np.abs(calibration.leakage) ** 2) + 1e-300
    doubt = 5 * (calibration.noise_std / level + share)
    for what, span, unit, least in (
        ("phase", calibration.drift_deg, "degrees", np.maximum(DRIFT_DEG, np.degrees(doubt))),
        ("gain", calibration.drift_db, "dB", np.maximum(DRIFT_DB, 20 / np.log(10) * doubt)),
    ):
        if (drifts := legible & (span > least)).any():
            yield (
                f"The {what} of {name_users(drifts)} drifted by up to {span[drifts].max():.1f} "
                f"{unit} during calibration. The fit took that out, but later readings will drift "
                "too: let the instruments warm up, and fix the cables in place."
            )


def _unverified(calibration: Calibration) -> Iterator[str]:
    if np.isnan(calibration.holdout_rms_db).any():
        yield (
            "No pattern could be held out, so nothing has checked this fit. Add at least 8 "
            "random patterns."
        )
    if calibration.phase == "ambiguous":
        yield (
            "The phase is ambiguous: power readings fit the channel and its conjugate equally. "
            "Static patterns are predicted either way, but time modulation is not. Settle it with "
            "the users' positions or with a few complex readings."
        )
