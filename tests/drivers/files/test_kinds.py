"""A file of the wrong kind, or of none, is called that. Its details are not complained of."""

import gzip

import numpy as np
import pytest
from scipy.io import savemat

from tests.drivers.files.helpers import SAMPLES, assert_refused, save
from trtc_hw.drivers.files import (
    describe_file,
    read_cell_table,
    read_channels,
    read_pattern_log,
    read_sweep,
)

READERS = {
    "a sweep": (read_sweep, "clean.s2p"),
    "a pattern log": (read_pattern_log, "power_log.csv"),
    "a channel matrix": (read_channels, "channels.csv"),
    "a cell table": (read_cell_table, "cell.csv"),
}
UNKNOWN = {
    "numbers.csv": "0.0;-10.0;1;2400000000.0;-60.25\n" * 300,
    "short.csv": "1,2,3\n4,5,6\n",
    "antenna.csv": "Angle (deg),Gain (dB)\n0,3.5\n10,2.5\n",
    "samples.csv": "time,re,im\n0,1,2\n1,3,4\n",
    "pairs.csv": "re,im\n" + "1,2\n" * 300,
    "places.csv": "city,state,code\nAustin,Texas,TX\nReno,Nevada,NV\n",
    "notes.txt": "Begin\nWe measured the panel in room 2i, and it worked.\nEnd\n",
    "settings.ini": "[main]\nport = COM3\n",
    "data.json": '{"pattern": [1, 2],\n "power": -50}\n',
    "page.html": "<html>\n<body>Not found</body>\n</html>\n",
    "script.ts": "const a = 1;\n",
    "image.png": b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)),
    "paper.pdf": b"%PDF-1.4\n1 0 obj\n",
    "letter.docx": b"PK\x03\x04word/document.xml",
    "log.csv.gz": gzip.compress(b"pattern,dbm\nA,1\n"),
}


@pytest.mark.parametrize("name", UNKNOWN)
def test_no_known_kind(tmp_path, name):
    path = save(tmp_path, name, UNKNOWN[name])
    for read in (describe_file, read_sweep, read_pattern_log, read_channels):
        assert_refused(read, path, "(?s)not recognised.*Touchstone.*pattern log.*cell table")


@pytest.mark.parametrize("wanted", READERS)
@pytest.mark.parametrize("kind", ["a sweep", "a pattern log"])
def test_another_kind(wanted, kind):
    read, path = READERS[wanted][0], SAMPLES / READERS[kind][1]
    if wanted == kind:
        assert describe_file(path)["kind"] == kind[2:].replace(" ", "_")
    elif (wanted, kind) == ("a channel matrix", "a sweep"):
        assert_refused(read, path, "--user-ports")
    else:
        assert_refused(read, path, f"this is {kind}.*Here {wanted} is needed")


def test_one_sweep_as_a_cell_points_to_the_bench_file():
    assert_refused(read_cell_table, SAMPLES / "clean.s2p", r"\[cell\] touchstone")


def test_a_matlab_file_without_numbers(tmp_path):
    savemat(tmp_path / "a.mat", {"mask": np.eye(2, dtype=bool)})
    assert_refused(describe_file, tmp_path / "a.mat", "no numeric matrix; it has mask .*logical")


def test_the_products_own_files_are_recognised():
    weights = describe_file(SAMPLES.parent / "released" / "1" / "run" / "weights.csv")
    assert (weights["tiles"], weights["groups"]) == (6, 2)
    assert weights["weights"]["re"][0][1] == 0.012205868061195179
    recording = describe_file(SAMPLES / "recording.sigmf-meta")
    assert (recording["kind"], recording["samples"] > 0) == ("recording", True)
