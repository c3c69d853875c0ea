"""Hardware-in-the-loop control of a transmissive RIS transceiver (TRTC)."""

from pathlib import Path

from trtc_hw.cell import Cell
from trtc_hw.errors import DeviceError, InputError, TrtcError
from trtc_hw.problem import Problem

__version__ = "0.1.0"
__all__ = ["Cell", "DeviceError", "InputError", "Problem", "TrtcError"]

# In a checkout, drivers/, calibration/ and sim/ lie beside this package instead of inside it.
if not (Path(__file__).parent / "drivers").is_dir():
    __path__.append(str(Path(__file__).parent.parent))
