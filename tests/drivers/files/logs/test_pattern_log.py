import numpy as np
import pytest

from tests.drivers.files.helpers import SAMPLES, assert_refused, random_complex, save
from trtc_hw import InputError
from trtc_hw.drivers.files import read_pattern_log, write_pattern_log


def log_of(folder, patterns):
    return save(folder, "a.csv", "pattern,power_dbm\n" + "".join(f"{p},-50\n" for p in patterns))


def spelled(log):
    return ["".join(map(str, row)) for row in log.patterns]


def test_samples():
    power = read_pattern_log(SAMPLES / "power_log.csv")
    field = read_pattern_log(SAMPLES / "complex_log.csv")
    assert (power.power_only, field.power_only) == (True, False)
    assert (power.patterns.shape, field.readings.shape) == ((160, 16), (64, 1))
    assert spelled(field) == spelled(power)[:64]
    assert spelled(field)[0] == "0000011001100001"
    assert power.readings[0, 0] == pytest.approx(10 ** (-50.37 / 10) / 1000)
    assert field.readings[0, 0] == -2.65987e-03 + 1.44965e-03j


@pytest.mark.parametrize(
    ("patterns", "options", "expected"),
    [
        (["12E4", "0B10"], {}, ["0001001011100100", "0000101100010000"]),
        (["0110", "1000"], {}, ["0110", "1000"]),
        (["10", "01"], {"elements": 8}, ["00010000", "00000001"]),
        (["0b011", "0B100"], {}, ["011", "100"]),
        (["0xf1", "0x3", "0X1_0"], {}, ["11110001", "00000011", "00010000"]),
        (["0x21", "0x0"], {"elements": 6}, ["100001", "000000"]),
        (["'01", '="A0"'], {}, ["00000001", "10100000"]),
        (["21", "03"], {"elements": 6}, ["100001", "000011"]),
        (["0101", "00A0"], {"elements": 9}, ["100000001", "010100000"]),
        (["8080", "0100"], {"elements": 9}, ["100000001", "000000010"]),
        (["1B", "E4"], {"states": 4}, ["0123", "3210"]),
        (["000110", "101001"], {"states": 3}, ["012", "221"]),
    ],
)
def test_spellings_of_patterns(tmp_path, patterns, options, expected):
    assert spelled(read_pattern_log(log_of(tmp_path, patterns), **options)) == expected


@pytest.mark.parametrize("elements", [None, 16])
@pytest.mark.parametrize("damaged", ["1.20E+05", '"1,20E+05"', "1E+05", "120000", "661", "661.0"])
@pytest.mark.parametrize("row", [0, 2])
def test_a_pattern_turned_into_a_number(tmp_path, damaged, elements, row):
    patterns = ["DA6C", "8962"]
    patterns.insert(row, damaged)
    path = log_of(tmp_path, patterns)
    assert_refused(read_pattern_log, path, "spreadsheet", row + 2, elements=elements)


@pytest.mark.parametrize(
    ("patterns", "options", "cause", "line"),
    [
        (["101101", "1101", "1001"], {}, "spreadsheet", 3),
        (["101101", "1101", "1001"], {"elements": 6}, "spreadsheet", 3),
        (["1011010110110101", "1.01101E+15"], {}, "spreadsheet", 3),
        (["0110"] * 9 + ["0120"], {}, "not a pattern of bits", 11),
        (["0x0661", "0x661"], {}, "3 digit", 3),
        (["0xAB", "0xAG"], {}, "not a pattern of hex", 3),
        (["0xAB", ""], {}, "missing", 3),
        (["0xDA6C"], {"elements": 32}, "32 elements need 8", 2),
        (["0xDA6C"], {"elements": 8}, "8 elements need 2", 2),
        (["0x1F", "0xFF"], {"elements": 6}, "more than 6 bits", 3),
        (["0x12", "0x1F"], {"states": 3}, "state above 2", 3),
        (["0x12"], {"states": 8}, "give the element count", 2),
        (["01230123"] * 8, {"states": 4}, "a digit for each element", 2),
        (["01234", "56789"] * 8, {}, "decimal", 2),
    ],
)
def test_pattern_refusals(tmp_path, patterns, options, cause, line):
    assert_refused(read_pattern_log, log_of(tmp_path, patterns), cause, line, **options)


@pytest.mark.parametrize(
    ("names", "cells", "users", "expected"),
    [
        ("im,re", "2,1", ("user 0",), [1 + 2j]),
        ("reading", "1+2i", ("user 0",), [1 + 2j]),
        ("S21 (dB),S21 (deg)", "-20,90", ("S21",), [0.1j]),
        ("left horn re,left horn im,B_re,B_im", "1,2,3,4", ("left horn", "B"), [1 + 2j, 3 + 4j]),
        ("Re\u0301seau_dbm", "0", ("R\u00e9seau",), [0.001]),
        ("left,right", "1j,2j", ("left", "right"), [1j, 2j]),
        ("a_power_dbm,b (mW),c_w,d_dbw", "0,2,3,-10", tuple("abcd"), [0.001, 0.002, 3, 0.1]),
        ("angle_deg,power_dbm", "20,10", ("user 0",), [0.01]),
        ("power_dbm,power_mw", "10,10", ("user 0",), [0.01]),
        ("time,tx_power_dbm,azimuth_deg,dbm,note", '12:00,5,30,0,"a\nb"', ("user 0",), [0.001]),
    ],
)
def test_reading_columns(tmp_path, names, cells, users, expected):
    text = f"Pattern,Hadamard\nDate,2024-05-01\nindex,Pattern,{names}\n1,0xA,{cells}\n"
    log = read_pattern_log(save(tmp_path, "a.csv", text))
    assert (log.users, log.power_only) == (users, not np.iscomplexobj(expected))
    np.testing.assert_allclose(log.readings, [expected])


@pytest.mark.parametrize(
    ("text", "cause", "line"),
    [
        ("0xA,1,2\n", "expected a header", 1),
        ("pattern,re,im\n", "no rows", 1),
        ("pattern,re,im\n0xA,1,nan\n", "NaN", 2),
        ("pattern,re,im\n0xA,1,2\n0xB,,\n", "missing", 3),
        ("pattern,re,im\n0xA,1,2\n0xB,1,9.91E37\n", "NaN or an overload", 3),
        ("pattern,mag\n0xA,1e308\n", "too large", 2),
        ("pattern,dbm\n0xA,-50 mW\n", "unit in the header", 2),
        ("pattern,power\n0xA,-50\n", "no unit", 1),
        ("pattern,power_w\n0xA,-50\n", "in dB", 2),
        ("pattern,power_dbm\n0xA,-50,37\n", "decimal commas", 2),
        ("pattern,power_dbm\n0xA,(50.37)\n", "not a number", 2),
        ("pattern,gain_db,power_dbm\n0xA,20,-50\n", "disagree", 1),
        ("pattern,a_re,a_im,b_dbm\n0xA,1,2,3\n", "no phase", 1),
        ("pattern,a_db,b_dbm\n0xA,-1,-3\n", "'b' is a power and not a ratio", 1),
        ("pattern,power_dbm,phase_deg\n0xA,10,90\n", "relative to the source", 1),
        ("pattern,user,dbm\n0xA,0,-50\n0xA,1,-40\n", "mixes users", 1),
    ],
)
def test_reading_refusals(tmp_path, text, cause, line):
    assert_refused(read_pattern_log, save(tmp_path, "a.csv", text), cause, line)


@pytest.mark.parametrize(
    ("name", "cell", "in_watts"),
    [
        ("power_dbm", "10", True),
        ("Power (W)", "0.01", True),
        ("mW", "10", True),
        ("power_db", "-20", False),
        ("s21_mag", "0.1", False),
        ("s21", "0.01+0j", False),
    ],
)
def test_powers_are_told_from_ratios(tmp_path, name, cell, in_watts):
    log = read_pattern_log(save(tmp_path, "a.csv", f"pattern,{name}\n0xA,{cell}\n"))
    assert log.in_watts is in_watts
    assert log.readings[0, 0] == pytest.approx(0.01)


def test_a_column_of_frequencies(tmp_path):
    path = save(tmp_path, "a.csv", "pattern,freq_ghz,re,im\nA,5.4,1,0\nA,5.45,2,0\nB,5.45,3,0\n")
    log = read_pattern_log(path, frequency_hz=5.45e9)
    assert (spelled(log), log.readings.tolist()) == (["1010", "1011"], [[2], [3]])
    assert_refused(read_pattern_log, path, "give the working frequency")
    assert_refused(read_pattern_log, path, "nearest is at 5.45 GHz", frequency_hz=6e9)


def test_a_column_of_file_names(tmp_path):
    (tmp_path / "Run").mkdir()
    save(tmp_path / "Run", "a.s2p", (SAMPLES / "clean.s2p").read_bytes())
    save(tmp_path, "b.csv", (SAMPLES / "pna_export.csv").read_bytes())
    path = save(tmp_path, "log.csv", "pattern,file\nA,run\\A.S2P\nB,b.csv\n")
    log = read_pattern_log(path, frequency_hz=5.4e9, parameters=("S21", "S12"))
    assert (log.users, log.frequency_hz, log.power_only) == (("S21", "S12"), 5.4e9, False)
    expected = [8.41477529e-03 - 7.08459998e-03j, 2.44165124e-03 + 3.16833382e-03j]
    np.testing.assert_allclose(log.readings, [expected] * 2, atol=1e-8)
    assert_refused(read_pattern_log, path, "give the working frequency", 2)
    assert_refused(read_pattern_log, path, "outside the measured range", 2, frequency_hz=1e9)
    save(tmp_path, "b.csv", "BEGIN\nFreq(Hz),S21(DB),S21(DEG)\n5.4e9,nan,0\nEND\n")
    assert_refused(read_pattern_log, path, r"b\.csv, line 3: .*NaN", 3, frequency_hz=5.4e9)
    (tmp_path / "b.csv").unlink()
    assert_refused(read_pattern_log, path, r"b\.csv: cannot read", 3, frequency_hz=5.4e9)


@pytest.mark.parametrize(
    "log_top, sweep_top, simulated",
    [
        ("", "", False),
        ("# SIMULATED\n", "", True),
        ('"# Simulated";;\r\n', "", True),
        ("", "! | SIMULATED\n", True),
        ("# measured, not simulated\n", "! simulated values are in b.s2p\n", False),
    ],
)
def test_the_mark_of_simulated_readings(tmp_path, log_top, sweep_top, simulated):
    sweep = (SAMPLES / "clean.s2p").read_text()
    save(tmp_path, "a.s2p", sweep_top + sweep)
    save(tmp_path, "b.s2p", sweep)
    path = save(tmp_path, "log.csv", f"{log_top}pattern,file\nA,a.s2p\nB,b.s2p\n")
    assert read_pattern_log(path, frequency_hz=5.4e9).simulated is simulated
    path = save(tmp_path, "log.csv", f"{log_top}{sweep_top}pattern,re,im\nA,1,0\nB,0,1\n")
    assert read_pattern_log(path).simulated is simulated


def test_files_of_magnitudes_give_a_power_log(tmp_path):
    save(tmp_path, "a.csv", "BEGIN\nFreq(Hz),S21(DB)\n5e9,-20\nEND\n")
    log = read_pattern_log(save(tmp_path, "log.csv", "pattern,file\nA,a.csv\n"))
    assert (log.power_only, log.in_watts, log.frequency_hz) == (True, False, 5e9)
    assert log.readings[0, 0] == pytest.approx(0.01)


@pytest.mark.parametrize("states", [2, 3, 4, 8, 256])
@pytest.mark.parametrize("elements", [1, 4, 6, 12, 25, 256])
def test_written_patterns_come_back_once_filled_in(tmp_path, elements, states):
    rng = np.random.default_rng(elements)
    patterns, readings = rng.integers(states, size=(9, elements)), random_complex(rng, 9)
    path = tmp_path / "a.csv"
    write_pattern_log(path, patterns, states=states)
    assert_refused(read_pattern_log, path, "no readings", 1, states=states)
    header, *rows = path.read_text().splitlines()
    assert all(row.startswith(("0x", "0b")) for row in rows)
    rows = [r.replace(",,", f",{v.real},{v.imag}", 1) for r, v in zip(rows, readings, strict=True)]
    save(tmp_path, "a.csv", "\n".join([header, *rows, ""]))
    for given in (None, elements):
        log = read_pattern_log(path, states=states, elements=given)
        np.testing.assert_array_equal(log.patterns, patterns)
        np.testing.assert_array_equal(log.readings[:, 0], readings)
    if states != 2:
        assert_refused(read_pattern_log, path, f"for {states} states, not 2", 1)


def test_the_written_form(tmp_path):
    write_pattern_log(tmp_path / "a.csv", [[0, 0, 0, 1, 1, 1, 1, 0]])
    assert (tmp_path / "a.csv").read_text() == "pattern,re,im,power_dbm\n0x1E,,,\n"
    with pytest.raises(InputError, match="states from 0 to 1"):
        write_pattern_log(tmp_path / "a.csv", [[0, 2]])
