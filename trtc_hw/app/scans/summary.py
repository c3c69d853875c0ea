"""A scan's ranking and antenna figures as plain values, for `--json` and the tables."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from trtc_hw.antenna import (
    TWIN_DB,
    Cut,
    aperture_efficiency,
    bandwidth,
    cut_figures,
    narrowest_beam_deg,
)
from trtc_hw.app.scans.outcome import Scan
from trtc_hw.app.scans.patterns import pattern_text
from trtc_hw.app.scans.plan import CALIBRATED, GREEDY
from trtc_hw.arrays import FloatArray
from trtc_hw.units import wavelength_m

Facts = dict[str, Any]

COMPARED_DB = 10  # A prediction is compared with the readings within this much of their peak.
OTHER_USER = "the positioner's angles are those of the first user"


@dataclass(frozen=True, eq=False)
class Line:
    """The directions of one cut: along one axis of the scan's grid, through a map's peak."""

    axis: str  # "azimuth" or "elevation"
    angles_deg: FloatArray
    index: tuple[Any, Any]  # picks the cut from elevations x azimuths
    at_deg: float  # the other axis's angle


def lines_through_peak(scan: Scan, level_db: FloatArray) -> list[Line]:
    """One line for each axis that was turned, azimuth first. `level_db` has both axes."""
    azimuths, elevations = scan.azimuths_deg, scan.elevations_deg
    if azimuths is None or elevations is None:
        return []
    row, column = np.unravel_index(level_db.argmax(), level_db.shape)
    across, up = azimuths.argsort(), elevations.argsort()
    lines = [
        Line("azimuth", azimuths[across], (row, across), float(elevations[row])),
        Line("elevation", elevations[up], (up, column), float(azimuths[column])),
    ]
    return [line for line in lines if len(line.angles_deg) > 1] or lines[:1]


def summarise_scan(scan: Scan) -> Facts:
    """What `trtc scan --json` prints. docs/scanning.md lists the keys."""
    users = scan.experiment.users
    entries = [_entry(scan, row, user) for row, user in np.ndindex(scan.level_db.shape[:2])]
    own = [entries[row * len(users) + scan.user] for row in scan.ranking]
    ranking = [{key: each[key] for key in ("index", "name", "pattern", "level_db")} for each in own]
    return {
        "simulated": scan.simulated,
        "level_kind": scan.experiment.level_kind,
        "ranked_for": users[scan.user].name,
        "ranking": ranking,
        "best": ranking[0],
        "left_best": scan.left_best,
        "levels" if scan.azimuths_deg is None else "cuts": entries,
        "harmonics": _harmonics(scan),
        "greedy": _greedy(scan),
        "predicted_from": scan.predicted_from,
        "findings": [*scan.notes, *_findings(scan, entries)],
    }


def peak_level_db(scan: Scan, level_db: FloatArray) -> float:
    """The top of a map (elevations x azimuths), with what interpolation adds along each axis."""
    cuts = (_figures(scan, line, level_db) for line in lines_through_peak(scan, level_db))
    top_db = float(level_db.max())
    return top_db + sum(cut.peak_db - top_db for cut in cuts if cut.peak_db is not None)


def _entry(scan: Scan, row: int, user: int) -> Facts:
    """The figures of one pattern at one user."""
    level_db, static = scan.level_db[row, user], scan.table is None
    entry: Facts = {
        "index": row,
        "name": scan.names[row],
        "pattern": pattern_text(scan.states[row], scan.state_count) if static else None,
        "user": scan.experiment.users[user].name,
        "level_db": float(level_db.max()),
        "reasons": {},
    }
    cuts = [_along(scan, line, row, user) for line in lines_through_peak(scan, level_db)]
    if cuts:
        entry |= cuts[0] | {"elevation_cut": cuts[1] if cuts[1:] else None}
        _add(entry, "prediction_rms_db", _prediction_rms_db(scan, row, user))
    if scan.reference is not None:
        # A lone direction has a gain of its own, but a cut's gain is that of its peak.
        unseen = [cut["reasons"].get("peak_db") for cut in cuts if level_db.size > 1]
        gain_db = peak_level_db(scan, level_db) - float(scan.reference.level_db[user])
        _add_gains(entry, scan, next(filter(None, unseen), gain_db))
    if len(scan.frequencies_hz) > 1:
        band = bandwidth(scan.frequencies_hz, sweep_at_peak_db(scan, row, user))
        _add(entry, "bandwidth_hz", band.reason or band.bandwidth_hz)
        entry |= {"band_low_hz": band.low_hz, "band_high_hz": band.high_hz}
    return entry


def sweep_at_peak_db(scan: Scan, row: int, user: int) -> FloatArray:
    """The levels against frequency, in the direction that is best at the working frequency."""
    sweeps_db = scan.sweeps_db[row, user].reshape(-1, len(scan.frequencies_hz))
    return np.asarray(sweeps_db[scan.level_db[row, user].argmax()])


def _add(facts: Facts, key: str, value: float | str | None) -> None:
    """Add a figure, or null and the reason if `value` is text."""
    facts[key] = None if isinstance(value, str) else value
    if isinstance(value, str):
        facts["reasons"][key] = value


def _figures(scan: Scan, line: Line, level_db: FloatArray, aim_deg: float | None = None) -> Cut:
    width_m, height_m = _size_m(scan)
    length_m = width_m if line.axis == "azimuth" else height_m
    narrowest_deg = narrowest_beam_deg(length_m, _frequency_hz(scan))
    cut_db = level_db[line.index]
    return cut_figures(line.angles_deg, cut_db, narrowest_deg=narrowest_deg, aim_deg=aim_deg)


def _along(scan: Scan, line: Line, row: int, user: int) -> Facts:
    aim = scan.aims_deg[row, int(line.axis == "elevation")]
    aim_deg = None if np.isnan(aim) else float(aim)
    cut = _figures(scan, line, scan.level_db[row, user], None if user else aim_deg)
    facts = {"axis": line.axis, "at_deg": line.at_deg, **asdict(cut), "cautions": [*cut.cautions]}
    error: float | str
    if aim_deg is None:
        error = "the pattern was not aimed in one direction"
    elif user:
        error = OTHER_USER
    elif cut.peak_deg is None:
        error = cut.reasons["peak_deg"]
    else:
        error = cut.peak_deg - aim_deg
        if cut.sidelobe_deg is not None and (cut.sidelobe_db or 0) > TWIN_DB:
            error = min(error, cut.sidelobe_deg - aim_deg, key=abs)
    _add(facts, "pointing_error_deg", error)
    return facts | {"aim_deg": aim_deg}


def _prediction_rms_db(scan: Scan, row: int, user: int) -> float | str:
    if scan.predicted_db is None or user:
        return OTHER_USER if user else "nothing was predicted"
    level_db = scan.level_db[row, user]
    misses_db = (level_db - scan.predicted_db[row])[level_db >= level_db.max() - COMPARED_DB]
    misses_db = misses_db[np.isfinite(misses_db)]
    if len(misses_db) < 3:
        return f"under three angles in front of the panel are within {COMPARED_DB} dB of the peak"
    return float(np.sqrt(np.mean(misses_db**2)))


def _add_gains(entry: Facts, scan: Scan, gain_db: float | str) -> None:
    assert scan.reference is not None
    _add(entry, "gain_db", gain_db)
    if isinstance(gain_db, str) or scan.reference.gain_dbi is None:
        reason = gain_db if isinstance(gain_db, str) else "the reference's gain was not given"
        _add(entry, "gain_dbi", reason)
        _add(entry, "aperture_efficiency", reason)
        return
    gain_dbi, (width_m, height_m) = gain_db + scan.reference.gain_dbi, _size_m(scan)
    efficiency = aperture_efficiency(gain_dbi, width_m * height_m, _frequency_hz(scan))
    entry |= {"gain_dbi": gain_dbi, "aperture_efficiency": efficiency}


def _harmonics(scan: Scan) -> list[Facts] | None:
    """Each harmonic's highest level at each user, and where that was read."""
    found = []
    for user, whose in enumerate(scan.experiment.users):
        for order, levels_db in scan.harmonics_db.items():
            level_db, useful_db = levels_db[user], scan.harmonics_db[1][user]
            row, column = np.unravel_index(level_db.argmax(), level_db.shape)
            facts = {"user": whose.name, "order": order, "level_db": float(level_db.max())}
            facts["relative_db"] = float(level_db.max() - useful_db.max())
            if scan.azimuths_deg is not None and scan.elevations_deg is not None:
                facts["azimuth_deg"] = float(scan.azimuths_deg[column])
                facts["elevation_deg"] = float(scan.elevations_deg[row])
            found.append(facts)
    return found or None


def _greedy(scan: Scan) -> Facts | None:
    """The pass's own pattern is last in the list, and the calibration's is before it."""
    if scan.greedy is None:
        return None
    levels_db = scan.level_db[:, scan.user].max(axis=(1, 2)).tolist()
    compared = scan.names[-2:] == (CALIBRATED, GREEDY)
    return {
        "readings": len(scan.greedy.readings),
        "level_db": levels_db[-1],
        "calibration_gain_db": levels_db[-2] - levels_db[-1] if compared else None,
    }


def _findings(scan: Scan, entries: list[Facts]) -> list[str]:
    found, place_m = [], scan.experiment.users[0].position_m
    far_m = 2 * max(_size_m(scan)) ** 2 / wavelength_m(_frequency_hz(scan))
    if scan.azimuths_deg is not None and place_m and (range_m := np.linalg.norm(place_m)) < far_m:
        found.append(
            f"The receiver is {range_m:.2f} m away, but this panel's far field begins at "
            f"{far_m:.2f} m. Nearer than that, nulls fill in, and the sidelobes and gain change."
        )
    if any((entry.get("aperture_efficiency") or 0) > 1 for entry in entries):
        found.append(
            "An aperture efficiency is above 100%, which no large panel reaches. Check the "
            "reference's gain, and that both scans had the same range, cables and receiver."
        )
    return found


def _frequency_hz(scan: Scan) -> float:
    return float(scan.frequencies_hz[len(scan.frequencies_hz) // 2])


def _size_m(scan: Scan) -> tuple[float, float]:
    """The panel's width and height."""
    panel = scan.experiment.panel
    assert panel is not None
    pitch_m = panel.pitch_m or wavelength_m(_frequency_hz(scan)) / 2
    return panel.columns * pitch_m, panel.rows * pitch_m
