import csv
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from trtc_hw import InputError, Problem
from trtc_hw.drivers.files.export import export_codes
from trtc_hw.mapping import map_weights

BITS = np.array([[[1, 0, 0, 0, 0, 0, 1, 1, 1], [0] * 9], [[1] * 9, [0, 0, 0, 1, 0, 0, 1, 0, 0]]])
AWKWARD_TITLE = '=1+1, "µ" */ /* ??/ %s\n#error \\'


@pytest.fixture
def codes():
    mapped = map_weights(Problem([[1, 1]], [0]), [[1], [1]], None, 2, "bpsk", method="pulse")
    return replace(mapped, states=np.array([[[0, 1], [1, 1]], [[1, 0], [0, 0]]]))


def test_hex_has_one_pattern_a_line(tmp_path, codes):
    export_codes(tmp_path / "a.HEX", codes, BITS, title=AWKWARD_TITLE, simulated=True)
    lines = (tmp_path / "a.HEX").read_text(encoding="ascii").splitlines()
    assert [line for line in lines if line[:2] != "//"] == ["0107", "0000", "01FF", "0024"]
    assert {"// format_version: 1", "// simulated: 1", "// lines: 9"} <= set(lines)


def test_csv_has_states_and_bits_and_keeps_the_title_as_text(tmp_path, codes):
    export_codes(tmp_path / "a.txt", codes, BITS, format="csv", title=AWKWARD_TITLE)
    lines = (tmp_path / "a.txt").read_text(encoding="utf-8").splitlines()
    assert [line for line in lines if line[0] != "#"] == [
        "frame,slot,symbol_0_re,symbol_0_im,lines_hex,element_0,element_1",
        "0,0,1.0,0.0,0x0107,0,1",
        "0,1,1.0,0.0,0x0000,1,1",
        "1,0,-1.0,0.0,0x01FF,1,0",
        "1,1,-1.0,0.0,0x0024,0,0",
    ]
    facts = dict(row for row in csv.reader(lines) if row[0][0] == "#")
    assert facts["# title"] == "'" + AWKWARD_TITLE.replace("\n", " ")
    assert facts["# simulated"] == "0"


@pytest.mark.skipif(shutil.which("gcc") is None, reason="needs gcc")
def test_the_header_compiles_and_holds_the_bytes_and_the_title(tmp_path, codes):
    export_codes(tmp_path / "codes.h", codes, np.tile(BITS[:, :, :8], 40), title=AWKWARD_TITLE)
    (tmp_path / "main.c").write_text(
        '#include <stdio.h>\n#include "codes.h"\n#include "codes.h"\n'
        "int main(void) {\n"
        "    fwrite(trtc_codes, 1, sizeof trtc_codes, stdout);\n"
        '    printf("%d %s", TRTC_CODES_LINES, TRTC_CODES_TITLE);\n'
        "}\n"
    )
    flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
    subprocess.run(["gcc", *flags, "main.c", "-o", "main"], cwd=tmp_path, check=True)
    output = subprocess.run([tmp_path / "main"], capture_output=True, check=True).stdout
    assert output[:160] == b"\x83" * 40 + b"\x00" * 40 + b"\xff" * 40 + b"\x12" * 40
    assert output[160:].decode() == "320 " + AWKWARD_TITLE.replace("\n", " ")


@pytest.mark.parametrize(
    ("name", "bits", "cause"),
    [("a.bin", BITS, "csv, hex, h"), ("a.h", BITS[:1], "2 frames"), ("a.h", 2 * BITS, "0 and 1")],
)
def test_bad_input_writes_nothing(tmp_path, codes, name, bits, cause):
    with pytest.raises(InputError, match=cause):
        export_codes(tmp_path / name, codes, bits)
    assert not list(tmp_path.iterdir())
