"""From weights to cell states: time-modulation tables, static patterns and steering.

The entry points are whole_table.py, modulator.py, static.py and steering.py. frame_mapper.py is
behind modulators, and behind tables that are filled frame by frame. Read model/ first, for what
codes are. search/ finds codes, and correction/ edits them for coupling or for measured errors.

The comment on each tuned constant says what it trades off. Unless the comment derives the value,
take it as found by trial, and judge a change with `python -m benchmarks.mapping`.
"""

from trtc_hw.mapping.correction.retuning import retune
from trtc_hw.mapping.model.codes import Codes, objective_rate, rates_of
from trtc_hw.mapping.model.constellations import AUTO, CONSTELLATIONS, constellation_names
from trtc_hw.mapping.model.frames import check_table_size, frames_that_fit
from trtc_hw.mapping.model.harmonics import Spectrum, harmonic, peak_harmonic, spectrum
from trtc_hw.mapping.modulator import Modulator, make_modulator
from trtc_hw.mapping.search.task import check_weights
from trtc_hw.mapping.static import map_static
from trtc_hw.mapping.steering import steer
from trtc_hw.mapping.whole_table import METHODS, map_weights

__all__ = [
    "AUTO",
    "CONSTELLATIONS",
    "METHODS",
    "Codes",
    "Modulator",
    "Spectrum",
    "check_table_size",
    "check_weights",
    "constellation_names",
    "frames_that_fit",
    "harmonic",
    "make_modulator",
    "map_static",
    "map_weights",
    "objective_rate",
    "peak_harmonic",
    "rates_of",
    "retune",
    "spectrum",
    "steer",
]
