"""Calibration: what each cell, in each state, adds to each user's reading.

Read model.py first, for what a calibration is. The work then runs in this order: plan.py chooses
the patterns, acquire/ reads them, repeats/ takes out drift, fit/ makes the calibration, and health/
says whether the bench is sound.
"""

from trtc_hw.calibration.fit.complex_fit import fit_complex, fit_sweep
from trtc_hw.calibration.fit.conjugate import resolve_by_readings, resolve_conjugate
from trtc_hw.calibration.fit.coupled.fitting import fit_coupled
from trtc_hw.calibration.fit.log_fit import fit_log
from trtc_hw.calibration.fit.power_fit import fit_power
from trtc_hw.calibration.health.diagnosis import Diagnosis, diagnose
from trtc_hw.calibration.health.reuse_check import Comparison, check_patterns, compare
from trtc_hw.calibration.model import Calibration, channels_of, tile_map
from trtc_hw.calibration.plan import ProbePlan, plan_coupled, plan_probes

__all__ = [
    "Calibration",
    "Comparison",
    "Diagnosis",
    "ProbePlan",
    "channels_of",
    "check_patterns",
    "compare",
    "diagnose",
    "fit_complex",
    "fit_coupled",
    "fit_log",
    "fit_power",
    "fit_sweep",
    "plan_coupled",
    "plan_probes",
    "resolve_by_readings",
    "resolve_conjugate",
    "tile_map",
]
