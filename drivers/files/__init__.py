"""Read measurement files as labs save them. docs/files.md lists the forms that are read.

Read kinds.py first: it opens a file with parsing/, and recognises what it holds. Each kind then has
its reader: sweep_files.py (with sweeps/), logs/, channels.py, cells.py, weights.py or toml_file.py.
Every refusal is an InputError that names the file and, where there is one, the line.
"""

from trtc_hw.drivers.files.cells import read_cell_states, read_cell_table
from trtc_hw.drivers.files.channels import ChannelFile, read_channel_file, read_channels
from trtc_hw.drivers.files.describe import describe_file
from trtc_hw.drivers.files.logs.layout import LogLayout
from trtc_hw.drivers.files.logs.pattern_log import PatternLog, read_pattern_log, write_pattern_log
from trtc_hw.drivers.files.parsing.binary import read_npz
from trtc_hw.drivers.files.parsing.numerals import parse_complex
from trtc_hw.drivers.files.parsing.text import read_text
from trtc_hw.drivers.files.sweep_files import read_sweep, touchstone_suffix, write_touchstone
from trtc_hw.drivers.files.sweeps.sweep import Sweep
from trtc_hw.drivers.files.toml_file import read_toml

__all__ = [
    "ChannelFile",
    "LogLayout",
    "PatternLog",
    "Sweep",
    "describe_file",
    "parse_complex",
    "read_cell_states",
    "read_cell_table",
    "read_channel_file",
    "read_channels",
    "read_npz",
    "read_pattern_log",
    "read_sweep",
    "read_text",
    "read_toml",
    "touchstone_suffix",
    "write_pattern_log",
    "write_touchstone",
]
