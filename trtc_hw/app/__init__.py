"""The control loop from Python: the same steps as the `trtc` command. See docs/python.md."""

from trtc_hw.app import cards  # noqa: F401 - it tells results how to show themselves
from trtc_hw.app.aperture import aperture_of
from trtc_hw.app.callbacks import Hooks
from trtc_hw.app.demonstration import demo
from trtc_hw.app.doctor import check_bench
from trtc_hw.app.hardware import open_bench
from trtc_hw.app.loop import apply, calibrate, measure, run, steer
from trtc_hw.app.making_safe import make_safe
from trtc_hw.app.report import write_figures, write_report
from trtc_hw.app.results.export import export_codes
from trtc_hw.app.results.npz import load_result, save_result
from trtc_hw.app.results.result import Result
from trtc_hw.app.results.run_folder import unused_path
from trtc_hw.app.scans.holding import hold
from trtc_hw.app.scans.outcome import Scan, load_scan
from trtc_hw.app.scans.scanning import scan
from trtc_hw.app.scans.summary import summarise_scan
from trtc_hw.app.simulation import simulated_bench
from trtc_hw.app.steps.fit import fit
from trtc_hw.app.steps.map import map_codes, modulator_of
from trtc_hw.app.steps.solve import from_problem, solve_weights
from trtc_hw.app.transfer.outcome import Transfer
from trtc_hw.app.transfer.receiving import receive
from trtc_hw.app.transfer.sending import plan_send, send

__all__ = [
    "Hooks",
    "Result",
    "Scan",
    "Transfer",
    "aperture_of",
    "apply",
    "calibrate",
    "check_bench",
    "demo",
    "export_codes",
    "fit",
    "from_problem",
    "hold",
    "load_result",
    "load_scan",
    "make_safe",
    "map_codes",
    "measure",
    "modulator_of",
    "open_bench",
    "plan_send",
    "receive",
    "run",
    "save_result",
    "scan",
    "send",
    "simulated_bench",
    "solve_weights",
    "steer",
    "summarise_scan",
    "unused_path",
    "write_figures",
    "write_report",
]
