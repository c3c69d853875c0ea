"""Hardware-in-the-loop control of a transmissive RIS transceiver (TRTC)."""

from pathlib import Path

from trtc_hw.cell import Cell
from trtc_hw.errors import DeviceError, InputError, TrtcError
from trtc_hw.mapping import Codes, Modulator, make_modulator, map_static, map_weights
from trtc_hw.problem import Problem
from trtc_hw.solver import Solution, solve

__version__ = "0.2.0"
__all__ = [
    "Cell",
    "Codes",
    "DeviceError",
    "InputError",
    "Modulator",
    "Problem",
    "Solution",
    "TrtcError",
    "make_modulator",
    "map_static",
    "map_weights",
    "solve",
]

# In a checkout, drivers/, calibration/ and sim/ lie beside this package instead of inside it.
if not (Path(__file__).parent / "drivers").is_dir():
    __path__.append(str(Path(__file__).parent.parent))
