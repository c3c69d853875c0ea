"""What a scan will read. All of it is worked out and checked before a port opens."""

import hashlib
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from trtc_hw.app.aiming import aim
from trtc_hw.app.aperture import Aperture, aperture_of
from trtc_hw.app.bench import Bench
from trtc_hw.app.results.compatibility import check_made_for
from trtc_hw.app.results.result import Result, codes_of
from trtc_hw.app.scans.angles import Angles, angles_of
from trtc_hw.app.scans.outcome import SteppedTable
from trtc_hw.app.scans.patterns import PatternSource, read_patterns
from trtc_hw.arrays import FloatArray, IntArray
from trtc_hw.errors import InputError
from trtc_hw.geometry import direction_of
from trtc_hw.limits import MAX_TABLE_ENTRIES, check_limit
from trtc_hw.mapping.model.codes import slot_patterns

GREEDY, CALIBRATED = "greedy", "calibrated"  # the names of the two patterns that are compared
MAX_VALUES = 10_000_000  # so that a scan's file stays within the size that can be read back


@dataclass(frozen=True, eq=False)
class Plan:
    """The fields that a `Scan` also has mean the same here."""

    names: tuple[str, ...]
    states: IntArray
    aims_deg: FloatArray
    table: SteppedTable | None = None
    user: int = 0
    greedy: bool = False  # the last pattern is then a blank, for the greedy pass to fill in
    azimuths_deg: FloatArray | None = None
    elevations_deg: FloatArray | None = None
    aperture: Aperture | None = None  # for the predicted cuts
    notes: tuple[str, ...] = ()

    @property
    def directions_deg(self) -> list[tuple[float, float] | None]:
        """Each azimuth and elevation, in the order visited, or one None if nothing is turned."""
        if self.azimuths_deg is None or self.elevations_deg is None:
            return [None]
        grid = product(self.elevations_deg.tolist(), self.azimuths_deg.tolist())
        return [(azimuth, elevation) for elevation, azimuth in grid]

    @property
    def grid(self) -> tuple[int, int]:
        """The number of elevations and of azimuths."""
        if self.azimuths_deg is None or self.elevations_deg is None:
            return 1, 1
        return len(self.elevations_deg), len(self.azimuths_deg)

    @property
    def fingerprint(self) -> dict[str, object]:
        """What a resumed scan must share with the one that stopped."""
        parts = {
            "patterns": self.states.astype(np.uint8).tobytes(),
            "angles": repr(self.directions_deg).encode(),
        }
        digests = {name: hashlib.sha256(part).hexdigest()[:16] for name, part in parts.items()}
        return digests | {"greedy pass": self.user if self.greedy else None}


def plan_scan(
    bench: Bench,
    *,
    patterns: PatternSource | None,
    beams_deg: Angles | None,
    beam_elevations_deg: Angles | None,
    codes: Result | None,
    greedy: bool,
    calibration: Result | None,
    user: int,
    angles_deg: Angles | None,
    elevations_deg: Angles | None,
) -> Plan:
    """The arguments are those of `scan`."""
    parts, aperture = list[Plan](), None
    turned = angles_deg is not None or elevations_deg is not None
    aimed = beams_deg is not None or beam_elevations_deg is not None
    if calibration is not None and not (aimed or turned or greedy):
        raise InputError("a calibration serves only beams, predicted cuts or a greedy pass")
    if patterns is not None:
        listed = read_patterns(patterns, bench)
        parts.append(_unaimed(listed.names, listed.states))
    if aimed:
        aperture = aperture_of(bench, calibration)
        parts.append(_beams(aperture, *_axes("beams", beams_deg, beam_elevations_deg, 90)))
    if codes is not None:
        parts.append(_of_codes(bench, codes))
    if greedy:
        tiles = bench.settings.surface.tiles
        entries = int(tiles.max() + 1) * (bench.cell.state_count - 1) * len(tiles)
        check_limit("states in a greedy pass", entries, MAX_TABLE_ENTRIES)
        if calibration is not None:
            best = aim(bench, calibration, users=[bench.settings.users[user].name])
            parts.append(_unaimed((CALIBRATED,), best.states.reshape(1, -1)))
        parts.append(_unaimed((GREEDY,), np.zeros((1, len(tiles)), int)))
    plan = replace(_joined(parts), user=user, greedy=greedy, aperture=aperture)
    if turned:
        azimuths, elevations = _axes("angles", angles_deg, elevations_deg, 180)
        plan = replace(plan, azimuths_deg=azimuths, elevations_deg=elevations)
        if aperture is None:
            plan = _with_aperture(plan, bench, calibration, codes)
    count = len(plan.states) * len(bench.settings.users) * bench.settings.vna.points
    check_limit("values in one scan", count * plan.grid[0] * plan.grid[1], MAX_VALUES)
    if plan.aperture is None:
        return plan
    return replace(plan, notes=(*plan.notes, *plan.aperture.findings, *plan.aperture.notes))


def check_reads_phase(bench: Bench) -> None:
    if bench.settings.vna.power_only:
        raise InputError(
            "the harmonics of time-modulated codes come from the phase of stepped readings, but "
            f"{bench.path} reads power only: map static codes, or use a receiver that reads phase"
        )


def _axes(
    what: str, azimuths: Angles | None, elevations: Angles | None, limit_deg: float
) -> tuple[FloatArray, FloatArray]:
    return (
        angles_of(what, 0 if azimuths is None else azimuths, limit_deg),
        angles_of("elevations", 0 if elevations is None else elevations, 90),
    )


def _unaimed(names: tuple[str, ...], states: IntArray) -> Plan:
    return Plan(names, states, np.full((len(names), 2), np.nan))


def _beams(aperture: Aperture, azimuths_deg: FloatArray, elevations_deg: FloatArray) -> Plan:
    entries = azimuths_deg.size * elevations_deg.size * len(aperture.tiles)
    check_limit("states in the beams' patterns", entries, MAX_TABLE_ENTRIES)
    aims = [(azimuth, elevation) for elevation in elevations_deg for azimuth in azimuths_deg]
    names = [f"beam {a:g}" + f" at elevation {e:g}" * bool(elevations_deg.any()) for a, e in aims]
    return Plan(tuple(names), np.array([aperture.pattern(each) for each in aims]), np.array(aims))


def _of_codes(bench: Bench, result: Result) -> Plan:
    """Each group's static pattern, or the different patterns among a table's slots."""
    codes = codes_of(result)
    check_made_for(result, bench)
    states, groups = slot_patterns(codes.states[:, result.tiles]), range(len(codes.symbols))
    names = tuple(f"group {group}" for group in groups)
    aims_deg = np.array([_aim_of(result, group) for group in groups])
    if codes.static:
        return Plan(names, states, aims_deg)
    check_reads_phase(bench)
    different, rows = np.unique(states, axis=0, return_inverse=True)
    table = SteppedTable(rows.reshape(len(codes.states), -1), codes.symbols)
    return Plan(names, different, aims_deg, table)


def _aim_of(result: Result, group: int) -> FloatArray:
    """The azimuth and elevation of a group's only user. Several users give no one direction."""
    places = [user.position_m for user in result.experiment.users if user.group == group]
    if len(places) != 1 or places[0] is None:
        return np.full(2, np.nan)
    return direction_of(places[0])


def _joined(parts: list[Plan]) -> Plan:
    if not parts:
        raise InputError("a scan needs --patterns, --beams, --codes or --greedy")
    if len(parts) == 1:
        return parts[0]
    if any(part.table for part in parts):
        raise InputError("time-modulated codes need a scan of their own, with no other patterns")
    return Plan(
        sum((part.names for part in parts), ()),
        np.vstack([part.states for part in parts]),
        np.vstack([part.aims_deg for part in parts]),
    )


def _with_aperture(
    plan: Plan, bench: Bench, calibration: Result | None, codes: Result | None
) -> Plan:
    """Predict from measured cells if there are any, or else from geometry, or else not at all."""
    if calibration is not None:
        return replace(plan, aperture=aperture_of(bench, calibration))
    if codes is not None and codes.calibration is not None:
        try:
            return replace(plan, aperture=aperture_of(bench, codes))
        except InputError as error:
            plan = replace(plan, notes=(f"The codes' calibration predicts no cuts: {error}.",))
    if bench.settings.surface.feed_position_m is None:
        note = "No cuts are predicted, since the bench file has no surface.feed_position_m."
        return replace(plan, notes=(*plan.notes, note))
    return replace(plan, aperture=aperture_of(bench))
