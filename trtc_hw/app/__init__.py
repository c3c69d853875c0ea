"""The control loop from Python: the same steps as the `trtc` command. See docs/python.md."""

from trtc_hw.app.calibrating import fit
from trtc_hw.app.connection import Hooks
from trtc_hw.app.design import from_problem, map_codes, solve_weights
from trtc_hw.app.doctor import check_bench
from trtc_hw.app.exporting import export_codes
from trtc_hw.app.loop import apply, calibrate, measure, run, steer
from trtc_hw.app.report import write_report
from trtc_hw.app.result import Result
from trtc_hw.app.result_file import load_result, save_result
from trtc_hw.app.simulation import demo, simulated_bench

__all__ = [
    "Hooks",
    "Result",
    "apply",
    "calibrate",
    "check_bench",
    "demo",
    "export_codes",
    "fit",
    "from_problem",
    "load_result",
    "map_codes",
    "measure",
    "run",
    "save_result",
    "simulated_bench",
    "solve_weights",
    "steer",
    "write_report",
]
