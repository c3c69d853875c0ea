"""Probe patterns, acquisition, fitting and diagnosis."""

from trtc_hw.calibration.complex_fit import fit_complex, fit_sweep
from trtc_hw.calibration.diagnosis import Diagnosis, diagnose
from trtc_hw.calibration.model import Calibration, channels_of, tile_map
from trtc_hw.calibration.probes import ProbePlan, plan_probes

__all__ = [
    "Calibration",
    "Diagnosis",
    "ProbePlan",
    "channels_of",
    "diagnose",
    "fit_complex",
    "fit_sweep",
    "plan_probes",
    "tile_map",
]
