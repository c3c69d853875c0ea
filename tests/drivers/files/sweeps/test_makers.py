"""Each maker's export of one invented trace: 0.1j at 1 GHz, and -10 at 2 GHz."""

import json

import numpy as np
import pytest

from tests.drivers.files.helpers import assert_refused, save
from trtc_hw import InputError
from trtc_hw.drivers.files import describe_file, read_cell_states, read_sweep

ANRITSU = """MS46122B
!PARAMETER:   ,S11,S21
PNT,FREQ1.GHZ,LOGMAG1,FREQ2.GHZ,LOGMAG2,PHASE2.DEG
1,1,-9,1,-20,90
2,2,-9,2,20,180
"""
SIGLENT = "".join(
    f"Trace Name,Trace1\nMeas Type,S21\nFormat,{form}\nTrace Data,\n"
    f"Frequency,Value\n1e9,{a}\n2e9,{b}\n"
    for form, a, b in (("Log Mag", -20, 20), ("Phase", 90, 180))
)
CST = "".join(
    f"    Frequency / GHz     SZmin(1),Zmax(1)/{form}\n-----\n      1     {a}\n      2     {b}\n\n"
    for form, a, b in (("abs,dB", -20, 20), ("arg,degrees", 90, 180))
)
CST_NEW = (
    '#Parameters = {w=2; bias=0}\n#"Frequency / MHz"\t"S2,1 (1) [Re]"\t"S2,1 (1) [Im]"\t'
    '"Ref.Imp. [Re]"\n#-----\n1000\t0\t0.1\t50\n2000\t-10\t0\t50\n'
)
LIBREVNA = "Frequency,S21_Magnitude,S21_Phase,\n1e9,-20,90,\n2e9,20,180,\n"
FORMS = [
    ANRITSU,
    ANRITSU.replace("LOGMAG2,PHASE2.DEG", "REAL2,IMAG2")
    .replace("-20,90", "0,.1")
    .replace("20,180", "-10,0"),
    SIGLENT,
    CST,
    CST.replace("Zmax(1)/", "Zmax(1) (3)/"),
    CST_NEW,
    LIBREVNA,
    LIBREVNA.replace(",\n", "\n"),
    "S21 Phase;S21 Magnitude;Frequency\n90;-20;1e9\n180;20;2e9\n",
    "Frequency,S21_Magnitude (linear),S21_Phase,\n1e9,0.1,90,\n2e9,10,180,\n",
    "frequency_hz,s21_magnitude,s21_phase_deg\n1e9,0.1,90\n2e9,10,180\n",
    "freq;reTrc1_S21;imTrc1_S21;\n1e9;0;0.1;\n2e9;-10;0;\n",
    "freq[Hz];Trc1_S21[dB];Trc2_S21[°];\n1e9;-20;90;\n2e9;20;180;\n",
    "====\nANSOFT    01/02/26\n----\n  Freq [GHz]   dB(S(2,1)) []   ang_deg(S(2,1)) [deg]\n"
    "   1.0   -20.0   90.0\n   2.0   20.0   180.0\n",
]


@pytest.mark.parametrize("text", FORMS)
def test_forms(tmp_path, text):
    sweep = read_sweep(save(tmp_path, "a.txt", text))
    assert (sweep.frequency_hz.tolist(), list(sweep.parameters)) == ([1e9, 2e9], ["S21"])
    np.testing.assert_allclose(sweep.parameters["S21"], [0.1j, -10], atol=1e-12)


@pytest.mark.parametrize(("end", "gain", "note"), [(",", 10**0.025, "as dB"), ("", 0.5, "linear")])
def test_only_librevnas_last_comma_shows_that_a_small_magnitude_is_db(tmp_path, end, gain, note):
    path = save(tmp_path, "a.csv", f"Frequency,S21_Magnitude,S21_Phase{end}\n1e9,0.5,0{end}\n")
    assert read_sweep(path).at("S21", 1e9) == pytest.approx(gain)
    assert note in describe_file(path)["notes"][0]


@pytest.mark.parametrize(
    "text",
    [
        "Frequency,S21_Magnitude,S21_Phase\n1e9,20,0\n",
        "S21_Magnitude;S21_Phase;Frequency\n20;0;1e9\n",
        "FREQUENCY,S21_MAGNITUDE,S21_PHASE,\n1e9,20,0,\n",
    ],
)
def test_librevnas_gain_is_still_db_in_a_file_that_was_saved_again(tmp_path, text):
    assert read_sweep(save(tmp_path, "a.csv", text)).at("S21", 1e9) == pytest.approx(10)


def test_csts_parameter_sweep_gives_a_cells_states(tmp_path):
    second = CST_NEW.replace("bias=0", "bias=1").replace("(1)", "(2)").replace("0.1", "-0.2")
    path = save(tmp_path, "a.txt", CST_NEW + second)
    np.testing.assert_allclose(read_cell_states([path], 1e9).transmission, [0.1j, -0.2j])
    assert list(describe_file(path)["variations"]) == ["bias=0", "bias=1"]


@pytest.mark.parametrize(
    ("text", "cause", "line"),
    [
        (ANRITSU.replace("S11,", ""), "must name each of these 2", 3),
        (ANRITSU.replace("LOGMAG1", "SWR1"), "'SWR' is not read", 3),
        (ANRITSU.replace("S11", "b2/a1"), "no S-parameter", 3),
        (ANRITSU.replace("2,2,-9,2", "2,2,-9,3"), "other frequencies", 3),
        (SIGLENT.replace("180", "oops"), "not a number", 14),
        (SIGLENT.replace("1e9,90\n", "1e9,90\nlost\n"), "among rows", 14),
        (SIGLENT[: SIGLENT.index("Format,Phase")], "cut short", 8),
        (SIGLENT + SIGLENT, "comes twice", 5),
        (CST.replace("      2     180\n", ""), "cut short", 6),
        (CST.replace("abs,dB", "abs,linear"), "cannot be -20", 3),
    ],
)
def test_refusals(tmp_path, text, cause, line):
    assert_refused(read_sweep, save(tmp_path, "a.txt", text), cause, line)


@pytest.mark.parametrize(
    "text", [ANRITSU, SIGLENT, CST, CST_NEW, "y-Unit;dBm\nValues;1\n1e9;-50\n"]
)
def test_damage_gives_a_result_or_a_refusal(tmp_path, text):
    rng, pieces, refused = np.random.default_rng(0), [*'\n\t ,;"#![]()/-.e0S', "", "nan"], 0
    for at in rng.integers(len(text), size=120):
        damaged = text[:at] + rng.choice(pieces) + text[at + rng.choice([0, 1, 9, 999]) :]
        try:
            json.dumps(describe_file(save(tmp_path, "a.txt", damaged)), allow_nan=False)
        except InputError:
            refused += 1
    assert refused


@pytest.mark.parametrize(
    ("second", "reference", "note"),
    [("376.73 0", 376.73, "the ports'"), ("400 0", 50, "no one real"), ("0 90", 50, "no one real")],
)
def test_touchstone_that_hfss_did_not_renormalise(tmp_path, second, reference, note):
    text = "# GHZ S MA\n! Data is not renormalized\n1 .5 0\n! Port Impedance376.73 0\n2 .5 0\n"
    found = describe_file(save(tmp_path, "a.s1p", f"{text}! Port Impedance {second}\n"))
    assert found["reference_ohm"] == reference
    assert note in found["notes"][0]
