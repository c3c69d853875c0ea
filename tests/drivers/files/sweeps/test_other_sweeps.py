"""CITI files, HFSS reports and PicoVNA's Touchstone."""

import numpy as np
import pytest

from tests.drivers.files.helpers import SAMPLES, assert_refused, matrices_of, save
from trtc_hw.drivers.files import describe_file, read_cell_states, read_pattern_log, read_sweep

CITI = """CITIFILE A.01.00
#NA VERSION HP8753E
NAME DATA
VAR FREQ MAG 2
DATA S[2,1] RI
VAR_LIST_BEGIN
1E9
2E9
VAR_LIST_END
BEGIN
0,0.1
-1,0
END
"""
LIST = "VAR_LIST_BEGIN\n1E9\n2E9\nVAR_LIST_END"
SEGMENTS = CITI.replace(LIST, "SEG_LIST_BEGIN\nSEG 1000000000 2000000000 2\nSEG_LIST_END")
ERROR_TERMS = CITI.replace("S[2,1]", "E[1]")
ROWS = "1,-20,90\n2,0,180\n"


def test_the_samples_hold_the_same_network():
    clean = read_sweep(SAMPLES / "clean.s2p")
    citi = read_sweep(SAMPLES / "sweep.cti")
    np.testing.assert_allclose(matrices_of(citi), matrices_of(clean), atol=1e-7)
    for name in ("hfss_report.csv", "picovna.s1p"):
        sweep = read_sweep(SAMPLES / name)
        assert list(sweep.parameters) == ["S11", "S21"]
        np.testing.assert_allclose(sweep.frequency_hz, clean.frequency_hz)
        for parameter, trace in sweep.parameters.items():
            np.testing.assert_allclose(trace, clean.parameters[parameter], rtol=1e-4)


@pytest.mark.parametrize(
    "text",
    [
        CITI,
        SEGMENTS,
        ERROR_TERMS + CITI,
        CITI.replace("S[2,1]", "S21").replace(
            "BEGIN\n0,", "COMMENT YEAR\nCONSTANT T 1\nBEGIN\n0, "
        ),
        CITI.replace(" RI", " MAGANGLE").replace("0,0.1\n-1,0", "0.1,90\n1,180"),
        CITI.replace(" RI", " DBANGLE").replace("0,0.1\n-1,0", "-20,90\n0,180"),
        '"Freq [GHz]","dB(S(2,1)) []","ang_deg(S(2,1)) [deg]"\n' + ROWS,
        "Freq [GHz],dB(S(Port2,Port1)) [],cang_deg(S(Port2,Port1)) [deg]\n" + ROWS,
        '"Freq [GHz]","dB(St(out_T1,in_T1)) []","ang_deg(St(out_T1,in_T1)) [deg]"\n' + ROWS,
        '"Freq [GHz]","dB(S(FloquetPort2:2,FloquetPort1:2)) [] - w=\'2mm\'",'
        "\"ang_deg(S(FloquetPort2:2,FloquetPort1:2)) [deg] - w='2mm'\"\n" + ROWS,
        "w [mm]\tFreq [MHz]\tim(S(2,1)) []\tre(S(2,1)) []\n2\t1000\t0.1\t0\n2\t2000\t0\t-1\n",
        f'"Freq [GHz]","mag(S(2,1)) []","ang_deg(S(2,1)) [rad]"\n1,.1,{np.pi / 2}\n2,1,{np.pi}\n',
        '"Freq [GHz]","S(2,1) []","VSWR(1) []"\n1,0 + 0.1i,2\n2,-1 + 0i,2\n',
    ],
)
def test_forms(tmp_path, text):
    sweep = read_sweep(save(tmp_path, "a.d1", text))
    assert (sweep.frequency_hz.tolist(), list(sweep.parameters)) == ([1e9, 2e9], ["S21"])
    np.testing.assert_allclose(sweep.parameters["S21"], [0.1j, -1], atol=1e-12)


@pytest.mark.parametrize(
    ("text", "cause", "line"),
    [
        (CITI.replace("-1,0\n", ""), "1 value.*declares 2", 10),
        (CITI.replace("-1,0", "-1"), "RI data has 2", 12),
        (CITI.replace("-1,0", "nan,0"), "NaN", 12),
        (CITI.replace("-1,0", "9.9e37,0"), "overload", 12),
        (CITI.replace("2E9", "1E8"), "falls", 8),
        (CITI.replace("2E9\n", ""), "1 frequencies", 6),
        (CITI.replace(LIST + "\n", ""), "not listed", 4),
        (CITI.replace("FREQ", "ANGLE"), "runs over ANGLE", 1),
        (CITI.replace(" RI", " XY"), "format 'XY'", 10),
        (CITI.replace("[2,1]", "[9999,1]"), "ports is above the limit", None),
        (SEGMENTS.replace("00 2\n", "00 999999999999\n"), "no more points", 7),
        (CITI + CITI, "S21 comes twice", 18),
        (CITI + CITI.replace("[2,", "[1,").replace("2E9", "3E9"), "other frequencies", 18),
        (ERROR_TERMS, r"no S-parameter.*E\[1\]", 13),
        ('"Freq [GHz]","dB(S(2,1)) []"\n1,-20\n', "no phase", None),
        ('"Freq [GHz]","mag(S(2,1)) [m]","arg(S(2,1)) [deg]"\n1,20,0\n', "scaled", 1),
        ("Frequency (GHz)\tAng(S(1,1)) (Deg) : cell (sw = 0 )\n1\t80\n", "phases only", 1),
        ("# MHZ S MA R 50\n1 .9 40 .5 10\n2 .9 40 .5 10\n3 .9 40\n", "PicoVNA", 4),
    ],
)
def test_refusals(tmp_path, text, cause, line):
    assert_refused(read_sweep, save(tmp_path, "a.txt", text), cause, line)


def test_a_citi_file_cut_anywhere_is_refused(tmp_path):
    for size in range(len(CITI) - 1):
        assert_refused(read_sweep, save(tmp_path, "a.cti", CITI[:size]), ".")


def test_citi_reference_impedance(tmp_path):
    text = CITI.replace("RI\n", "RI\nDATA PORTZ[1] RI\n") + "BEGIN\n75,0\n75,0\nEND\n"
    assert read_sweep(save(tmp_path, "a.cti", text)).reference_ohm == 75


def test_a_trace_without_phase_is_named(tmp_path):
    path = save(tmp_path, "a.csv", '"Freq [GHz]","S(1,1) []","dB(S(2,1)) []"\n1,1i,-3\n')
    assert describe_file(path)["notes"] == ["Left out, for lack of a phase: S21."]


def test_further_modes_are_further_ports(tmp_path):
    text = '"Freq [GHz]","S(P2:1,P1:1) []","S(P2:2,P1:1) []"\n1,1i,2i\n'
    found = describe_file(save(tmp_path, "a.csv", text))
    assert {name: v["im"] for name, v in found["parameters"].items()} == {"S21": [1], "S41": [2]}
    assert "P2:2 is port 4" in found["notes"][0]


@pytest.mark.parametrize(
    "text",
    [
        '"sw []","Freq [GHz]","dB(S(2,1)) []","ang_deg(S(2,1)) [deg]"\n'
        "0,1,0,0\n0,2,0,90\n1,1,0,180\n1,2,-20,-90\n",
        '"Freq [GHz]","dB(S(2,1)) [] - sw=\'0\'","dB(S(2,1)) [] - sw=\'1\'",'
        "\"ang_deg(S(2,1)) [deg] - sw='0'\",\"ang_deg(S(2,1)) [deg] - sw='1'\"\n"
        "1,0,0,0,180\n2,0,-20,90,-90\n",
    ],
)
def test_variations_are_a_cells_states(tmp_path, text):
    path = save(tmp_path, "a.csv", text)
    np.testing.assert_allclose(read_cell_states([path], 2e9).transmission, [1j, -0.1j], atol=1e-12)
    assert len(describe_file(path)["variations"]) == 2
    assert_refused(read_sweep, path, "2 variations")


def test_a_log_names_files_of_each_form(tmp_path):
    names = ["sweep.cti", "hfss_report.csv", "picovna.s1p"]
    rows = "".join(f"0xA,{SAMPLES / name}\n" for name in names)
    log = read_pattern_log(save(tmp_path, "a.csv", f"pattern,file\n{rows}"), frequency_hz=5.5e9)
    np.testing.assert_allclose(log.readings, -1.00740528e-02 - 4.41740418e-03j, rtol=1e-4)
    assert "PicoVNA" in log.notes[-1]
