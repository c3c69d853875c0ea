import pickle

import numpy as np
import pytest
import skrf
from skrf.io import Touchstone

from tests.drivers.files.helpers import SAMPLES, assert_refused, matrices_of, random_complex, save
from trtc_hw import InputError
from trtc_hw.drivers.files import Sweep, read_sweep, touchstone_suffix, write_touchstone

OPTIONS = "# GHz S RI R 50\n"
ROWS = "1 .11 0 .21 0 .12 0 .22 0\n2 0 .11 0 .21 0 .12 0 .22\n"
VERSION_2 = """[Version] 2.0
# GHz S RI R 50
[Number of Ports] 2
[Two-Port Data Order] 21_12
[Number of Frequencies] 2
[Network Data]
1 .11 0 .21 0 .12 0 .22 0
2 0 .11 0 .21 0 .12 0 .22
[End]
"""
MATRICES = np.array([1, 1j])[:, None, None] * [[0.11, 0.12], [0.21, 0.22]]


@pytest.mark.parametrize("name", ["clean.s2p", "decimal_comma.s2p", "pna_export.csv"])
def test_samples(name):
    sweep = read_sweep(SAMPLES / name)
    assert sweep.frequency_hz.tolist() == [5.4e9, 5.45e9, 5.5e9, 5.55e9, 5.6e9]
    assert sweep.at("S21", 5.5e9) == pytest.approx(-1.00740528e-02 - 4.41740418e-03j, abs=1e-8)
    reference = Touchstone(SAMPLES / "clean.s2p").s
    np.testing.assert_allclose(matrices_of(sweep), reference, atol=1e-7)


def test_columns_of_zeros_are_not_measured():
    sweep = read_sweep(SAMPLES / "forward_only.s2p")
    assert set(sweep.parameters) == {"S11", "S21"}
    with pytest.raises(InputError, match="S12 was not measured"):
        sweep.at("S12", 5.5e9)


@pytest.mark.parametrize("filler", ["0 0", "-200 45", "-inf 0"])
def test_fillers_in_db_are_not_measured(tmp_path, filler):
    path = save(tmp_path, "a.s2p", f"# GHz S DB\n1 -3 10 -6 20 {filler} {filler}\n")
    assert set(read_sweep(path).parameters) == {"S11", "S21"}


def test_an_ideal_through_in_db_is_measured(tmp_path):
    path = save(tmp_path, "a.s2p", "# GHz S DB\n1 -60 0 0 0 0 0 -60 0\n")
    assert read_sweep(path).at("S21", 1e9) == 1


def test_at_interpolates_within_the_range_only():
    sweep = Sweep([1e9, 2e9], {"s21": [1, 1j]})
    assert sweep.at("S2_1", 1.25e9) == 0.75 + 0.25j
    assert sweep.at("S21", 2e9 + 1e-3) == 1j
    for frequency_hz in (0.999e9, 2.001e9, np.nan):
        with pytest.raises(InputError, match="outside the measured range, 1 GHz to 2 GHz"):
            sweep.at("S21", frequency_hz)


def test_a_cw_sweep_is_averaged(tmp_path):
    assert read_sweep(save(tmp_path, "a.s1p", OPTIONS + "1 .5 0\n1 0 .5\n")).at("S11", 1e9) == (
        0.25 + 0.25j
    )


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("A.S2P", "  # ri r 50 ghz s ! comment\n" + ROWS),
        ("a.s2p", "#GHZ RI\n" + ROWS.replace(" ", ", ")),
        ("a.s2p", "#,GHz,S,RI,R,50,,,\n" + ROWS.replace(" ", ",")),
        ("a.s2p", "# GHz S RI R 50,0\n" + ROWS.replace(" ", ";").replace(".", "0,")),
        ("a.s2p", "Panel 3\n# second try\n" + OPTIONS + ROWS.replace("\n", " ! note\n\n")),
        ("a.s2p", OPTIONS + ROWS.replace(" .12", "\n .12", 1)),
        ("a.s2p", OPTIONS + ROWS + "! noise\n1 0.7 0.64 69 0.38\n3 2.7 0.46 -33 0.4\n"),
        ("a.s2p", OPTIONS + ROWS + "2 0.7 0.64 69 0.38\n"),
        ("a.s2p.txt", OPTIONS + ROWS),
        ("a.txt", OPTIONS + ROWS),
        ("a.ts", VERSION_2),
        ("a.s2p", VERSION_2.upper().replace(" .12", "\n.12")),
        ("a.ts", VERSION_2.replace("21_12", "12_21").replace(".21 0 .12", ".12 0 .21")),
        ("a.ts", VERSION_2.replace("[End]", "[Noise Data]\n4 .7 .64 69 19\n[End]")),
        ("a.ts", VERSION_2.replace("[Net", "[Begin Information]\n[X] 1\n[End Information]\n[Net")),
    ],
)
def test_touchstone_forms(tmp_path, name, text):
    sweep = read_sweep(save(tmp_path, name, text))
    assert (sweep.frequency_hz.tolist(), sweep.reference_ohm) == ([1e9, 2e9], 50)
    np.testing.assert_array_equal(matrices_of(sweep), MATRICES)


@pytest.mark.parametrize(
    ("text", "cause", "line"),
    [
        (ROWS, "option line", 1),
        (OPTIONS, "no data", 1),
        ("# GHz S RJ R 50\n" + ROWS, "does not belong", 1),
        ("# GHz MHz S RI\n" + ROWS, "does not belong", 1),
        ("# GHz S RI R 0\n" + ROWS, "above zero", 1),
        ("# GHz S MA\n" + ROWS.replace(".21", "-21"), "in dB", 2),
        ("# GHz S DB\n" + ROWS.replace(".21", "9.9e37"), "not a measured level", 2),
        (OPTIONS + ROWS.replace("0 .22\n", "nan .22\n"), "NaN", 3),
        (OPTIONS + ROWS.replace("0 .22\n", "-9.9e37 .22\n"), "NaN or an overload", 3),
        (OPTIONS + ROWS + "3 .1 0 .2 0\n", "cut short", 4),
        (OPTIONS + ROWS.replace(" .22 0", ""), "cut short", 2),
        (OPTIONS + ROWS + ROWS, "falls from 2 GHz to 1 GHz", 4),
        (OPTIONS + ROWS + ROWS.replace("1 ", "2 ", 1), "repeats", 4),
        (OPTIONS + ROWS + "1 .1 0 .2 0\n.1 0 .2 0\n", "noise data", 5),
        (OPTIONS + ROWS + "1 -.1 -.3 .2 0\n", "cannot be noise", 4),
        (OPTIONS + ROWS + "# MHz S RI\n", "differs", 4),
        (OPTIONS + "1 .1 0\n2 .1 0\n3 .1 0\n", "another number of ports", 2),
        (OPTIONS + "1 0 0 0 0 0 0 0 0\n", "no S-parameter was measured", None),
        (VERSION_2.replace("[End]\n", ""), "cut short", 8),
        (VERSION_2.replace("ies] 2", "ies] 3"), "is 3, but the file has 2", 8),
        (VERSION_2.replace("[Two-Port Data Order] 21_12\n", ""), "S21 may be S12", 2),
        (VERSION_2.replace("[Net", "[Mixed-Mode Order] D2,1 C2,1\n[Net"), "mixed-mode", 6),
        (VERSION_2.replace("Ports] 2", "Ports] 99999"), "above the limit", None),
        (VERSION_2.replace("2.0", "3.0"), "cannot be", 1),
        (VERSION_2 + ROWS, r"after \[End\]", 10),
        (pickle.dumps(MATRICES), "pickle", None),
        (pickle.dumps([1.5], protocol=0), "option line", None),
    ],
)
def test_touchstone_refusals(tmp_path, text, cause, line):
    assert_refused(read_sweep, save(tmp_path, "a.s2p", text), cause, line)


@pytest.mark.parametrize(
    ("form", "rows"),
    [("Lower", "1 0\n2 0 4 0\n3 0 5 0 6 0"), ("Upper", "1 0 2 0 3 0\n4 0 5 0\n6 0")],
)
def test_triangular_matrices_and_a_reference_for_each_port(tmp_path, form, rows):
    text = (
        f"[Version] 2.1\n{OPTIONS}[Number of Ports] 3\n[Number of Frequencies] 1\n"
        f"[Reference] 50 75\n25\n[Matrix Format] {form}\n[Network Data]\n1 {rows}\n[End]\n"
    )
    sweep = read_sweep(save(tmp_path, "a.ts", text))
    assert matrices_of(sweep).tolist() == [[[1, 2, 3], [2, 4, 5], [3, 5, 6]]]
    assert sweep.reference_ohm == (50, 75, 25)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("kind", "ZYHG")
def test_other_parameter_types_give_the_same_network(tmp_path, kind, version):
    z = np.array([[2 + 1j, 0.3], [1.5j, 1.2]])  # in units of the reference
    expected = (z - np.eye(2)) @ np.linalg.inv(z + np.eye(2))
    z = z if version == 1 else 50 * z
    h = np.array([[np.linalg.det(z), z[0, 1]], [-z[1, 0], 1]]) / z[1, 1]
    matrix = {"Z": z, "Y": np.linalg.inv(z), "H": h, "G": np.linalg.inv(h)}[kind]
    row = " ".join(f"{value.real} {value.imag}" for value in matrix.T.ravel())
    text = (OPTIONS + ROWS if version == 1 else VERSION_2).replace(" S ", f" {kind} ")
    sweep = read_sweep(save(tmp_path, "a.s2p", text.replace(ROWS, f"1 {row}\n2 {row}\n")))
    np.testing.assert_allclose(matrices_of(sweep)[0], expected, atol=1e-12)


@pytest.mark.parametrize("form", ["ri", "ma", "db"])
@pytest.mark.parametrize("ports", [1, 2, 3, 4, 7])
def test_what_scikit_rf_writes(tmp_path, ports, form):
    matrices = random_complex(np.random.default_rng(ports), 4, ports, ports)
    network = skrf.Network(frequency=skrf.Frequency(1, 4, 4, "MHz"), s=matrices, z0=75, name="a")
    text = network.write_touchstone(return_string=True, form=form)
    for name in (f"a.s{ports}p", "a.dat"):
        sweep = read_sweep(save(tmp_path, name, text))
        np.testing.assert_allclose(matrices_of(sweep), matrices)
        assert (sweep.frequency_hz[-1], sweep.reference_ohm) == (4e6, 75)


@pytest.mark.parametrize("frequency_hz", [[5.5e9], [5e9, 5.123456789e9], [5e9, 5e9]])
@pytest.mark.parametrize(
    ("names", "suffix"), [(["S21"], ".s2p"), (["S21", "S51"], ".s5p"), (["S12_1"], ".s12p")]
)
def test_written_touchstone_comes_back(tmp_path, frequency_hz, names, suffix):
    values = random_complex(np.random.default_rng(0), len(names), len(frequency_hz))
    sweep = Sweep(frequency_hz, dict(zip(names, values, strict=True)), 75.0)
    assert touchstone_suffix(sweep) == suffix
    path = tmp_path / f"a{suffix}"
    write_touchstone(path, sweep, comment="Gamma 左\n# MHz S DB\r1 2 3")
    back = read_sweep(path)
    assert (back.frequency_hz.tolist(), back.reference_ohm) == (frequency_hz, 75)
    assert list(back.parameters) == names
    np.testing.assert_array_equal(list(back.parameters.values()), values)
    np.testing.assert_array_equal(Touchstone(path).s[:, -1, 0], values[-1])


def test_a_wrong_suffix_is_not_written(tmp_path):
    assert_refused(write_touchstone, tmp_path / "a.s2p", ".s3p", sweep=Sweep([1], {"S31": [1]}))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "text",
    [
        "BEGIN CH1_DATA\nFreq(Hz),S21(REAL),S21(IMAG)\n1e9,0,0.1\nEND\n",
        "BEGIN CH1_DATA\nFreq(Hz),S21 Log Mag(dB),S21 Phase(°)\n1e9,-20,90\nEND\n",
        "BEGIN\nFreq(Hz),S21(MAG),S21(DEG),S11(DB)\n1e9,0.1,90,-3\nEND\n",
        "BEGIN A\nFreq(Hz),S11(RE),S11(IM)\n1e9,0,0\nEND\nBEGIN B\nf,S21\n1e9,.1i\nEND\n",
        "# Version 1.00\nfreq[Hz];re:Trc1_S21;im:Trc1_S21;\n1,0E9;0;0,1;\n",
        "S21_Imaginary,S21_Real,Frequency (GHz)\n0.1,0,1\n",
        "Freq,S21,S21\nMHz,dB,deg\n1000,-20,90\n",
    ],
)
def test_csv_forms(tmp_path, text):
    sweep = read_sweep(save(tmp_path, "a.csv", text))
    assert list(sweep.parameters) == ["S21"]
    assert sweep.at("S21", 1e9) == pytest.approx(0.1j)


@pytest.mark.parametrize(
    ("text", "cause", "line"),
    [
        ("BEGIN\nFreq(Hz),S21(DB),S21(DEG)\n1e9,-20,90\n", "before END", 3),
        ("BEGIN\nFreq(Hz),S21(DB)\n1e9,-20\nEND\n", "no phase", None),
        ("Freq(Hz),S21(DB),S21(DEG)\n2e9,-20,90\n1e9,-20,90\n", "falls", 3),
        ("Freq(Hz),S21(DB),S21(DEG)\n1e9,-20,5,90,5\n", "decimal commas", 2),
        ("Freq(MHz);S21(DB);S21(DEG)\n5,400;-20.5;90.5\n", "ambiguous", 2),
        ("Freq(Hz);S21(DB);S21(DEG)\n5.400.000;-20;90\n", "thousands", 2),
        ("Freq(Hz),S21(dBm)\n1e9,-20\n", "is a ratio", 1),
        ("Freq,S21(DB),S21(DEG)\n5.5,-20,90\n", "no unit", 1),
        ("# Trace 1\nFrequency, Formatted Data, Formatted Data\n1e9,-20,0\n", "its format", 2),
    ],
)
def test_csv_refusals(tmp_path, text, cause, line):
    assert_refused(read_sweep, save(tmp_path, "a.csv", text), cause, line)
