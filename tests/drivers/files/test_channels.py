import io
import zipfile

import numpy as np
import pytest
from scipy.io import savemat

from tests.drivers.files.helpers import assert_refused, random_complex, save
from trtc_hw.drivers.files import Sweep, read_channels, read_npz, write_touchstone

CHANNELS = np.array([[0.5 + 2j, -1j, 3], [-1.5 + 1j, 2 - 2j, 0.25j]])
CELLS = "0.5+2j,-1j,3\n-1.5+1j,2-2j,0.25j\n"
PAIRS = "0.5,2,0,-1,3,0\n-1.5,1,2,-2,0,0.25\n"


def labelled(rows, *labels):
    return "".join(f"{label},{row}\n" for label, row in zip(labels, rows.split(), strict=True))


@pytest.mark.parametrize(
    "text",
    [
        CELLS,
        CELLS.rstrip(),
        CELLS.replace("j", "i").replace(",", "   ").replace("+", " + "),
        CELLS.replace(",", " ").replace(".", ","),
        "sep=;\n" + CELLS.replace(",", ";").replace(".", ","),
        "End-fire array, run 3\nFrequency,5.5e9\n# Hz, dB\n\n" + CELLS,
        "a,b,c\n" + CELLS,
        "0,1,2\n" + CELLS,
        ",0,1,2\n" + labelled(CELLS, 0, 1),
        labelled(CELLS, "left", '"right,\nfar"'),
        "re0,im0,re1,im1,re2,im2\n" + PAIRS,
        "# re,im,re,im,re,im\n" + PAIRS,
        "User,Re(h1),Im(h1),Re(h2),Im(h2),Re(h3),Im(h3)\n" + labelled(PAIRS, 1, 2),
        "e1_im,e10_im,e2_im,e1_re,e10_re,e2_re,note\n2,0,-1,.5,3,0,\n1,.25,-2,-1.5,0,2,far\n",
        "element,left,right\n0,0.5+2j,-1.5+1j\n1,-1j,2-2j\n2,3,0.25j\n",
    ],
)
def test_csv_forms(tmp_path, text):
    np.testing.assert_array_equal(read_channels(save(tmp_path, "a.csv", text)), CHANNELS)


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
def test_what_numpy_writes_as_text(tmp_path, delimiter):
    channels = random_complex(np.random.default_rng(1), 3, 70)
    np.savetxt(tmp_path / "a.txt", channels, delimiter=delimiter)
    np.testing.assert_array_equal(read_channels(tmp_path / "a.txt"), channels)


def test_a_first_user_that_counts_is_not_a_header(tmp_path):
    assert read_channels(save(tmp_path, "a.csv", "1,2,3\n1j,2j,3j\n")).shape == (2, 3)


@pytest.mark.parametrize(
    ("text", "cause", "line"),
    [
        (PAIRS, "pairs of real and imaginary", None),
        (labelled(CELLS, 0, 1), "count the rows", 1),
        (CELLS.replace("0.5+2j", "NaN"), "NaN", 1),
        (CELLS.replace("0.5+2j", "oops"), "not a number", 1),
        ("nan,nan,nan\n" + CELLS, "NaN", 1),
        ("#N/A,#N/A,#N/A\n" + CELLS, "not a number", 1),
        (CELLS.replace(",0.25j", ""), "cut short", 2),
        (CELLS.replace("2-2j", ""), "missing", 2),
        ("re0,im0,re1\n1,2,3\n", "no imaginary part", 1),
        ("re0,im0\n(1.5),2\n", "not a number", 2),
        ("db0,db1\n-1,-2\n", "not recognised", None),
        ("re0,im0,db1\n1,2,-1\n", "no phase", 1),
        ("user,element,re,im\n0,0,1,2\n", "no part of a matrix", 1),
        (labelled(CELLS, "left", "Total"), "summary", 2),
        ("H =\n\n   1.0e-03 *\n\n" + CELLS.replace(",", "  "), "common factor", 3),
        ("a title\n", "not recognised", None),
    ],
)
def test_csv_refusals(tmp_path, text, cause, line):
    assert_refused(read_channels, save(tmp_path, "a.csv", text), cause, line)


def test_numpy_and_matlab_files(tmp_path):
    np.save(tmp_path / "a.npy", np.asfortranarray(CHANNELS))
    np.savez_compressed(tmp_path / "a.npz", H=CHANNELS, f=5.5e9)
    savemat(tmp_path / "a.mat", {"f": 5.5e9, "H": CHANNELS, "note": "text"}, do_compression=True)
    for name in ("a.npy", "a.npz", "a.mat"):
        path = (tmp_path / name).rename(tmp_path / f"B{name.upper()}")
        np.testing.assert_array_equal(read_channels(path), CHANNELS)
        assert_refused(read_channels, path, "transpose it", users=3)


def test_choosing_a_variable(tmp_path):
    path = tmp_path / "a.mat"
    savemat(path, {"G": 2 * CHANNELS, "H": CHANNELS})
    np.testing.assert_array_equal(read_channels(path, variable="H"), CHANNELS)
    assert_refused(read_channels, path, "name the variable.*G .2 x 3.*H .2 x 3")
    assert_refused(read_channels, path, "no numeric variable 'X'", variable="X")
    assert_refused(read_channels, save(tmp_path, "b.mat", b"# Created by Octave"), "-v7")


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.array([{"a": 1}]), "pickled"),
        (np.array([[1, np.nan]]), "NaN"),
        (np.ones((2, 2, 2)), "shape"),
        (np.ones((0, 2)), "shape"),
        (np.array(["a"]), "numbers only"),
    ],
)
def test_arrays_that_are_no_channels(tmp_path, array, cause):
    np.save(tmp_path / "a.npy", array)
    assert_refused(read_channels, tmp_path / "a.npy", cause)


def test_multiport_touchstone(tmp_path):
    matrix = random_complex(np.random.default_rng(2), 11, 11)
    traces = {f"S{i + 1}_{j + 1}": [matrix[i, j], 0] for i, j in np.ndindex(11, 11)}
    path = tmp_path / "a.s11p"
    write_touchstone(path, Sweep([1e9, 2e9], traces))
    np.testing.assert_allclose(read_channels(path, users=2, frequency_hz=1e9), matrix[9:, :9])
    chosen = read_channels(path, user_ports=[11, 1], frequency_hz=1.5e9)
    np.testing.assert_allclose(chosen, matrix[[10, 0], 1:10] / 2)
    assert_refused(read_channels, path, "which of its 11 ports", frequency_hz=1e9)
    assert_refused(read_channels, path, "give the working frequency", users=2)
    assert_refused(read_channels, path, "outside", users=2, frequency_hz=3e9)
    for ports in ([0], [12], [1, 1], [], list(range(1, 12))):
        assert_refused(read_channels, path, "user ports", user_ports=ports, frequency_hz=1e9)


def test_npz_comes_back(tmp_path):
    arrays = {"a": CHANNELS, "text": np.array("left"), "blank": np.array(""), "none": np.ones(0)}
    np.savez(tmp_path / "a.npz", **arrays)
    np.testing.assert_equal(read_npz(tmp_path / "a.npz"), arrays)


def test_npz_is_never_unpickled(tmp_path):
    np.savez(tmp_path / "a.npz", a=np.array([{}]))
    assert_refused(read_npz, tmp_path / "a.npz", "pickled")


def test_npz_with_a_huge_declared_size(tmp_path):
    header = io.BytesIO()
    layout = {"descr": "<c16", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(header, layout)
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("a.npy", header.getvalue())
    assert_refused(read_npz, tmp_path / "a.npz", "needs 16,000,000,000,000 bytes")
    content = bytearray((tmp_path / "a.npz").read_bytes())
    size_at = content.index(b"PK\x01\x02") + 24
    content[size_at : size_at + 4] = (4 * 10**9).to_bytes(4, "little")
    assert_refused(read_npz, save(tmp_path, "b.npz", content), "above the limit")


def test_npz_with_a_flipped_bit(tmp_path):
    np.savez(tmp_path / "a.npz", a=np.ones(5000))
    content = bytearray((tmp_path / "a.npz").read_bytes())
    content[30_000] ^= 1
    assert_refused(read_npz, save(tmp_path, "a.npz", content), "damaged")


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat"])
def test_binary_files_cut_anywhere_are_refused(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    write = {".npy": np.save, ".npz": np.savez, ".mat": lambda p, a: savemat(p, {"H": a})}
    write[suffix](path, CHANNELS)
    content = path.read_bytes()
    for size in range(len(content)):
        assert_refused(read_channels, save(tmp_path, path.name, content[:size]), ".")
