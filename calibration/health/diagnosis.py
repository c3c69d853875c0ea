"""What is wrong with a bench, in plain words, from its calibration alone."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from trtc_hw.arrays import BoolArray, FloatArray, IntArray
from trtc_hw.calibration.coupled_model import Coupling
from trtc_hw.calibration.health.faulty_cells import WEAK_BELOW_DB, find_faults
from trtc_hw.calibration.model import Calibration, fit_error_power, surface_power
from trtc_hw.calibration.plan import MAX_COUPLED_CELLS
from trtc_hw.errors import InputError
from trtc_hw.units import power_db

# The least of each fault that is worth a finding.
LOW_SNR_DB = 20.0
SETTLING_SHARE = 0.01
MISFIT_DB = -30.0
DRIFT_DEG = 10.0
DRIFT_DB = 0.5
_ADVISED_SNR_DB = LOW_SNR_DB + 3
_GROSS_SHARE = 0.25  # of settling, above which no other fault can be judged
_ENOUGH_SNR_DB = 10.0  # to judge misfit and drift
_NOISE_GAIN = 5.0  # fit error over a reading's scatter; planned patterns stay below 1
_LISTED_TILES = 12
_USE_COUPLED = 'use [calibration] model = "coupled", or `trtc fit --model coupled`'

_Namer = Callable[[BoolArray], str]


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """The faults that a calibration shows."""

    stuck: BoolArray  # tiles
    weak: BoolArray  # tiles
    suspect: BoolArray  # tiles: probably stuck or weak, but a deep fade would look the same
    snr_db: FloatArray  # users: the tiles' mean power over random patterns, over a reading's noise
    findings: tuple[str, ...]  # none on a healthy bench whose cells do not couple
    coupling_db: float = math.nan  # between neighbouring cells; NaN without a coupled model


def diagnose(
    calibration: Calibration,
    *,
    averages: int = 1,
    shape: tuple[int, int] | None = None,
    user_names: Sequence[str] | None = None,
) -> Diagnosis:
    """Find the faults that a calibration shows. Each reading was the mean of `averages` sweeps.

    `shape` is the panel's rows and columns of elements. With it the feed's taper can be told from
    a fault, so more faults are found, and findings name them by row and column. Findings name
    users by `user_names` if given, and else by number.
    """
    if averages < 1:
        raise InputError(f"averages must be at least 1, not {averages}")
    if shape is not None and (min(shape) < 1 or math.prod(shape) != len(calibration.tiles)):
        raise InputError(
            f"a panel of {shape[0]} x {shape[1]} does not have the calibration's "
            f"{len(calibration.tiles)} elements"
        )
    if user_names is not None and len(user_names) != len(calibration.leakage):
        raise InputError(
            f"there are {len(user_names)} names for {len(calibration.leakage)} user(s)"
        )
    name, signal = partial(name_users, names=user_names), surface_power(calibration)
    snr_db = power_db(signal / np.maximum(calibration.noise_std**2, 1e-30 * signal + 1e-300))
    unsettled = calibration.settling_share > np.maximum(
        SETTLING_SHARE, 5 * calibration.settling_std
    )
    share = np.where(unsettled, calibration.settling_share, 0)
    stuck, weak, suspect = find_faults(calibration, shape)
    # Bad settling looks like noise, and noise can look like any fault: report only the root cause.
    trusted_snr_db = np.where(unsettled | (share.max() > _GROSS_SHARE), np.nan, snr_db)
    has_enough_snr = ~(snr_db < _ENOUGH_SNR_DB) & (share.max() <= _GROSS_SHARE)
    findings = (
        *_settling(name, share),
        *_low_signal(name, calibration, signal, trusted_snr_db, averages),
        *_poor_patterns(name, calibration, signal, trusted_snr_db),
        *_faulty_tiles(stuck, weak, suspect, calibration.tiles, shape),
        *_coupling(calibration.coupling),
        *_misfit(name, calibration, signal, share, has_enough_snr),
        *_drift(name, calibration, signal, share, has_enough_snr),
        *_unverified(calibration),
    )
    coupling_db = math.nan if calibration.coupling is None else calibration.coupling.strength_db
    return Diagnosis(stuck, weak, suspect, snr_db, findings, coupling_db)


def name_users(chosen: BoolArray, names: Sequence[str] | None = None) -> str:
    """Name the chosen users: "user 0" or "users 1, 3", unless they have names of their own."""
    numbers = np.flatnonzero(chosen).tolist()
    if names is not None and any(names[k] not in ("", f"user {k}") for k in numbers):
        return ", ".join(names[k] or f"user {k}" for k in numbers)
    return f"user{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers))}"


def _settling(name: _Namer, shares: FloatArray) -> Iterator[str]:
    if (unsettled := shares > 0).any():
        share = min(float(shares.max()), 1)
        longer = math.ceil(math.log(0.001) / math.log(min(share, 0.9)))
        yield (
            f"The settling time is too short: up to {share:.0%} of a reading of "
            f"{name(unsettled)} still comes from the pattern before. Make the time from "
            f"each pattern to its reading at least {longer} times as long, and calibrate again."
        )


def _low_signal(
    name: _Namer, calibration: Calibration, signal: FloatArray, snr_db: FloatArray, averages: int
) -> Iterator[str]:
    low = snr_db < LOW_SNR_DB
    # Without repeated patterns, whatever the model misses is counted as noise.
    if (unexplained := low & np.isnan(calibration.misfit_std)).any():
        least_db = float(snr_db[unexplained].min())
        advice = ""
        if least_db > 0:
            advice = f" If it is noise, use {advised_averages(least_db, averages):,} averages."
        if _could_model_coupling(calibration):
            advice += f" If it is coupling, {_USE_COUPLED}."
        yield (
            f"The model fits the readings of {name(unexplained)} poorly: the signal is only "
            f"{least_db:z.0f} dB above what it misses. That may be noise, drift, coupling or too "
            "short a settling time; read at least 8 of the patterns twice, far apart in time, to "
            f"tell which.{advice}"
        )
    low &= ~unexplained
    lost = low & (signal <= fit_error_power(calibration))
    if lost.any():
        yield (
            f"The readings of {name(lost)} do not follow the patterns by more than their "
            "noise. Check the cables, the source, the surface's supply and the settling time; then "
            f"raise the power, narrow the IF bandwidth, or try {100 * averages:,} averages."
        )
    if (low := low & ~lost).any():
        least_db = float(snr_db[low].min())
        yield (
            f"There is too little signal for {name(low)}: the SNR is as low as "
            f"{least_db:z.0f} dB, and a good calibration needs {LOW_SNR_DB:.0f} dB. Use "
            f"{advised_averages(least_db, averages):,} averages instead of {averages:,}, or gain "
            f"{_ADVISED_SNR_DB - least_db:.0f} dB from more power or a narrower IF bandwidth."
        )


def advised_averages(snr_db: float, averages: int) -> int:
    """The averages that would raise `snr_db`, read with `averages`, safely above `LOW_SNR_DB`."""
    return math.ceil(averages * 10 ** ((_ADVISED_SNR_DB - snr_db) / 10))


def _poor_patterns(
    name: _Namer, calibration: Calibration, signal: FloatArray, snr_db: FloatArray
) -> Iterator[str]:
    error = fit_error_power(calibration)
    scatter = calibration.noise_std**2 + np.nan_to_num(calibration.misfit_std) ** 2
    error_db = power_db(error) - power_db(signal)
    poor = (snr_db >= LOW_SNR_DB) & (error_db > -LOW_SNR_DB) & (error > _NOISE_GAIN * scatter)
    if poor.any():
        yield (
            f"The responses of {name(poor)} are uncertain, by up to "
            f"{error_db[poor].max():.0f} dB of the signal: the readings are clean, but too few or "
            "too much alike. Add random patterns, and shield any strong path around the panel."
        )


def _faulty_tiles(
    stuck: BoolArray,
    weak: BoolArray,
    suspect: BoolArray,
    tiles: IntArray,
    shape: tuple[int, int] | None,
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
    if suspect.any():
        yield (
            f"Probably stuck or weak: {_name_tiles(suspect, tiles, shape)}. A deep fade looks the "
            "same, so move a receiving antenna by a few wavelengths and calibrate again: a fault "
            "stays where it is."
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


def _coupling(coupling: Coupling | None) -> Iterator[str]:
    if coupling is None:
        return
    coupled_db, additive_db = map(_span, (coupling.coupled_error_db, coupling.additive_error_db))
    if coupling.order:
        yield (
            f"The coupling between neighbouring cells is {coupling.strength_db:.0f} dB. All "
            f"predictions use the coupled model, of order {coupling.order}. Its error on held-out "
            f"readings is {coupled_db} dB of the signal, against {additive_db} dB for the "
            "additive model."
        )
    else:
        yield (
            "The coupled model does no better than the additive model on held-out readings "
            f"({coupled_db} dB of the signal against {additive_db} dB), so the additive "
            "model is kept."
        )
    if coupling.wild_patterns:
        yield (
            f"The coupled fit left out {coupling.wild_patterns} pattern(s) with a wild reading. "
            "Check for loose cables, and for other transmitters nearby."
        )


def _span(values: FloatArray) -> str:
    least, most = round(values.min()), round(values.max())
    return str(least) if least == most else f"{least} to {most}"


def _misfit(
    name: _Namer,
    calibration: Calibration,
    signal: FloatArray,
    share: FloatArray,
    has_enough_snr: BoolArray,
) -> Iterator[str]:
    # Settling leaves some misfit of its own, from the first reading and from older patterns.
    least = 10 ** (MISFIT_DB / 10) + 4 * share**2
    poor = has_enough_snr & (calibration.misfit_std**2 > least * signal)
    if poor.any():
        misfit_db = power_db(calibration.misfit_std**2) - power_db(signal)
        cause = _misfit_causes(calibration)
        advice = (
            f"For coupling, {_USE_COUPLED}: refinement corrects only the table that it measures."
            if _could_model_coupling(calibration)
            else "Measured refinement corrects a table for what the model misses."
        )
        yield (
            f"The model fits held-out patterns worse than noise explains, for {name(poor)}: "
            f"it misses up to {misfit_db[poor].max():.0f} dB of the signal. {cause} {advice}"
        )


def _misfit_causes(calibration: Calibration) -> str:
    """The causes that fit, which the readings cannot tell apart, and how to test them."""
    causes, tests = ["coupling between cells"], []
    if calibration.coupling is not None:
        causes = ["a wrong wiring order", "coupling of a kind that the model lacks"]
        tests.append(
            "The coupled model must know which cells are neighbours, so check surface.rows, "
            "surface.columns and surface.wiring before you trust its figures."
        )
    elif calibration.responses.shape[2] > 2:
        causes.append("bias lines that are wired to the wrong cells")
        tests.append("Check surface.wiring.")
    if np.isnan(calibration.drift_db).all():
        causes.append("drift")
        tests.append("No pattern was read again after a long time: add such repeats to show drift.")
    else:
        tests.append("Repeated patterns agree better, so drift is unlikely.")
    return (
        f"The cause may be {', '.join(causes)}, or a receiver in compression. {' '.join(tests)} "
        "Lower the power to rule out compression."
    )


def _could_model_coupling(calibration: Calibration) -> bool:
    """Whether the coupled model covers this bench, and has not been tried."""
    _, tile_count, state_count = calibration.responses.shape
    is_covered = state_count == 2 and len(calibration.tiles) == tile_count <= MAX_COUPLED_CELLS
    return is_covered and calibration.phase == "measured" and calibration.coupling is None


def notable_drift(error: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The least drift worth a finding, in degrees and dB, for readings of this relative error.

    Noise alone can pass for a drift of a few times that error, and for any drift in weak readings.
    """
    doubt = np.where(error < 10 ** (-_ENOUGH_SNR_DB / 20), 5 * error, np.inf)
    return np.maximum(DRIFT_DEG, np.degrees(doubt)), np.maximum(DRIFT_DB, 20 / np.log(10) * doubt)


def _drift(
    name: _Namer,
    calibration: Calibration,
    signal: FloatArray,
    share: FloatArray,
    has_enough_snr: BoolArray,
) -> Iterator[str]:
    level = np.sqrt(signal + np.abs(calibration.leakage) ** 2) + 1e-300
    least_deg, least_db = notable_drift(calibration.noise_std / level + share)
    for what, span, unit, least in (
        ("phase", calibration.drift_deg, "degrees", least_deg),
        ("gain", calibration.drift_db, "dB", least_db),
    ):
        if (drifts := has_enough_snr & (span > least)).any():
            yield (
                f"The {what} of {name(drifts)} drifted by up to {span[drifts].max():.1f} "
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
