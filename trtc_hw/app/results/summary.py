"""A result's numbers and findings, for run.json, `--json`, the terminal and the report."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from trtc_hw.app.results.findings import findings_of
from trtc_hw.app.results.result import Result
from trtc_hw.app.results.table_plan import limits_of, planned_slot_s, room_lacking
from trtc_hw.calibration import Calibration, Diagnosis, diagnose
from trtc_hw.mapping import AUTO
from trtc_hw.rates import Rates
from trtc_hw.units import power_db

KINDS = ("ideal", "predicted", "measured")


def summarise(result: Result) -> dict[str, Any]:
    """Plain JSON values. What is not known is None. Rates are in bit/s/Hz."""
    rates, calibration, diagnosis = result.rates, result.calibration, diagnosis_of(result)
    users = [
        {"name": user.name, "group": user.group}
        | _rate_fields(rates, "user", index)
        | {f"{kind}_sinr_db": float(power_db(rates[kind].sinr[index])) for kind in rates}
        for index, user in enumerate(result.experiment.users)
    ]
    predicted, measured = (rates[k].carried_rate if k in rates else None for k in KINDS[1:])
    carried, timing = predicted if measured is None else measured, _timing(result)
    symbols_per_s = timing["harmonic_offset_hz"]  # One symbol takes one period.
    summary: dict[str, Any] = {
        "carried_rate": carried,
        "carried_bit_s": None if carried is None or not symbols_per_s else carried * symbols_per_s,
        "table_fits": None if not symbols_per_s else room_lacking(result) is None,
        "predicted_carried_rate": predicted,
        "measured_carried_rate": measured,
        **timing,
        "simulated": result.simulated,
        "shannon_ceilings": [f"{kind}_rate" for kind in KINDS],
        "ideal_rate": result.ideal_rate,
        "predicted_rate": result.predicted_rate,
        "measured_rate": result.measured_rate,
        "share_of_ideal": _share_of_ideal(result),
        "objective": result.experiment.solver.objective,
        "static": None if result.beams is None else result.beams.static,
        "auto_constellation": result.experiment.codes.constellation == AUTO,
        **_table(result),
        "elements": len(result.tiles),
        "users": users,
        "groups": [
            {"group": group} | _rate_fields(rates, "group", group)
            for group in range(result.experiment.group_count)
        ],
    }
    if calibration is not None and diagnosis is not None:
        summary |= _calibration_fields(calibration, diagnosis)
        for index, user in enumerate(users):
            user["snr_db"] = _number(diagnosis.snr_db[index])
            user["holdout_rms_db"] = _number(calibration.holdout_rms_db[index])
            user["holdout_error_db"] = _number(calibration.holdout_error_db[index])
            if (coupling := calibration.coupling) is not None:
                user["additive_error_db"] = _number(coupling.additive_error_db[index])
                user["coupled_error_db"] = _number(coupling.coupled_error_db[index])
    findings = [*(diagnosis.findings if diagnosis else ()), *findings_of(result)]
    return summary | {"findings": findings, "stage_times_s": result.stage_times_s}


def diagnosis_of(result: Result) -> Diagnosis | None:
    if result.calibration is None:
        return None
    panel = result.experiment.panel
    shape = None if panel is None else (panel.rows, panel.columns)
    averages, names = result.experiment.averages, [user.name for user in result.experiment.users]
    return diagnose(result.calibration, averages=averages, shape=shape, user_names=names)


def describe_bit_rate(summary: Mapping[str, Any]) -> str:
    """What follows the carried rate in a headline. A table that does not fit gets no bit/s."""
    if summary["static"]:
        return ""
    if not summary["table_fits"]:
        return ", but this board cannot hold the whole table, so files get less"
    return (
        f", or {summary['carried_bit_s']:,.0f} bit/s at {summary['harmonic_offset_hz']:,.0f} "
        "symbols a second, with ideal coding and no overhead"
    )


def describe_codes(summary: Mapping[str, Any]) -> str:
    """Describe the table and its timing, from the summary of a result with codes."""
    if summary["static"]:
        return "The patterns are static. The feed carries the symbols, and sets their rate."
    names = summary["constellations"]
    which = names[0] if len(set(names)) == 1 else f"{', '.join(names)} (by group)"
    return (
        f"The codes are {summary['frames']:,} {'sampled ' * summary['sampled']}frames of {which}, "
        f"each {summary['slots']} slots of {summary['slot_s'] * 1e6:.6g} us. Users listen at the "
        f"+1 harmonic, {summary['harmonic_offset_hz']:,.6g} Hz above the carrier."
    )


def describe_share(summary: Mapping[str, Any]) -> str:
    """A sentence to follow the carried rate, or nothing."""
    if summary["share_of_ideal"] is None:
        return ""
    share, ideal = summary["share_of_ideal"], summary["ideal_rate"]
    return f"That is {share:.0%} of the ideal rate, {ideal:.2f} bit/s/Hz."


def _share_of_ideal(result: Result) -> float | None:
    """The rate of a user's own weights is no ideal, since the mapper may do far better."""
    if (
        result.carried_rate is None
        or not result.ideal_rate
        or (result.beams and result.beams.given)
    ):
        return None
    return result.carried_rate / result.ideal_rate


def _rate_fields(rates: Mapping[str, Rates], who: str, index: int) -> dict[str, float]:
    """The rates of one "user" or "group". `carried_rate` is the measured one if there is one."""
    carried = {
        f"{kind}_carried_rate": float(values[index])
        for kind in rates
        if (values := getattr(rates[kind], f"carried_{who}")) is not None
    }
    latest = {"carried_rate": list(carried.values())[-1]} if carried else {}
    ceilings = {f"{kind}_rate": float(getattr(rates[kind], who)[index]) for kind in rates}
    return latest | carried | ceilings


def _timing(result: Result) -> dict[str, float | None]:
    if result.codes is None or result.codes.static:
        return dict.fromkeys(("slot_s", "harmonic_offset_hz"))
    slot_s = result.slot_s or planned_slot_s(result.experiment.codes, limits_of(result))
    return {"slot_s": slot_s, "harmonic_offset_hz": 1 / (slot_s * result.codes.states.shape[2])}


def _table(result: Result) -> dict[str, Any]:
    codes = result.codes
    if codes is None:
        return dict.fromkeys(("constellations", "frames", "slots", "sampled", "gain_error_db"))
    return {
        "constellations": list(codes.constellations),
        "frames": codes.states.shape[0],
        "slots": codes.states.shape[2],
        "sampled": codes.sampled,
        "gain_error_db": codes.gain_error_db,
    }


def _calibration_fields(calibration: Calibration, diagnosis: Diagnosis) -> dict[str, Any]:
    fields = {
        "holdout_rms_db": _number(np.sqrt(np.mean(calibration.holdout_rms_db**2))),
        "phase": calibration.phase,
        "tiles": calibration.responses.shape[1],
        "stuck_elements": np.flatnonzero(diagnosis.stuck[calibration.tiles]).tolist(),
        "weak_elements": np.flatnonzero(diagnosis.weak[calibration.tiles]).tolist(),
        "suspect_elements": np.flatnonzero(diagnosis.suspect[calibration.tiles]).tolist(),
    }
    if (coupling := calibration.coupling) is not None:
        fields |= {"coupling_order": coupling.order, "coupling_db": _number(coupling.strength_db)}
    return fields


def _number(value: Any) -> float | None:
    return float(value) if np.isfinite(value) else None
