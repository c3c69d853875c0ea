"""Channels in MATLAB workspaces and in arrays of many axes, and arrays that are no channel."""

import io
import re
import struct
import zlib

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from tests.drivers.files.helpers import assert_refused, random_complex, save
from trtc_hw import InputError
from trtc_hw.drivers.files import describe_file, read_channel_file, read_channels, read_pattern_log
from trtc_hw.drivers.files.parsing import matlab
from trtc_hw.drivers.files.weights import read_weights

H = 1e-3 * random_complex(np.random.default_rng(0), 3, 5)
PLACES = np.arange(9.0).reshape(3, 3)


def cells(*items):
    array = np.empty((1, len(items)), object)
    for index, item in enumerate(items):
        array[0, index] = item
    return array


def put(group, name, value):
    """Store a value as MATLAB 7.3 does: transposed, with its class, and cells as references."""
    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for key, item in value.items():
            put(node, key, item)
    elif isinstance(value, str):
        node, kind = (
            group.create_dataset(name, data=np.c_[list(value.encode())].astype("u2")),
            "char",
        )
    elif (value := np.atleast_2d(value)).dtype == object:
        store = group.file.require_group("#refs#")
        references = [[put(store, str(id(item)), item).ref] for item in value.flat]
        node, kind = group.create_dataset(name, data=references, dtype=h5py.ref_dtype), "cell"
    else:
        stored = np.ascontiguousarray(value.T)
        if np.iscomplexobj(stored):
            stored = stored.view([("real", float), ("imag", float)])
        node, kind = group.create_dataset(name, data=stored, compression="gzip"), "double"
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def save_73(path, variables, edit=lambda file: None):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
        edit(file)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_7(path, variables):
    savemat(path, variables, do_compression=True)


@pytest.mark.parametrize("write", [savemat, save_7, save_73])
@pytest.mark.parametrize(
    ("variables", "name"),
    [
        ({"H": H, "fc": 5.5e9, "note": "text", "xyz": PLACES}, "H"),
        ({"c": {"coeff": H[:, :, None], "delay": np.zeros((3, 5))}, "xyz": PLACES}, "c.coeff"),
        ({"a": {"b": {"h": H}}}, "a.b.h"),
        ({"H": cells(*H), "fc": 5.5e9}, "H"),
        ({"H": cells(*H[:, :, None])}, "H"),
        ({"H": cells(H, "text", PLACES)}, "H{1,1}"),
        ({"users": cells(*({"h": row, "x": 2.0} for row in H))}, "users.h"),
        ({"H_real": H.real, "H_imag": H.imag}, "H"),
        ({"s": {"re": H.real, "im": H.imag}}, "s"),
    ],
)
def test_the_channel_is_found_and_named(tmp_path, write, variables, name):
    write(path := tmp_path / "a.mat", variables)
    for variable in (None, name, re.split(r"[.{]", name)[0]):
        found = read_channel_file(path, variable=variable)
        np.testing.assert_array_equal(found.channels, H)
        assert found.source.startswith(f"the variable {name} (")
        assert found.source.endswith("as 3 user(s) x 5 element(s)")
        assert found.findings == ()


@pytest.mark.parametrize(
    ("beside", "finding"),
    [
        ({"mask": np.ones(5, bool)}, None),
        ({"mask": np.ones((3, 3), bool)}, "may be a pattern log"),
        ({"config": {"bits": [1.0, 2.0, 3.0]}}, "may be a pattern log"),
        ({"settings": {"w": H[0]}}, "settings.w (1 x 5, complex)"),
        ({"codebook": cells(H[0], H[1])}, "codebook (1 x 2 x 1 x 5, complex)"),
    ],
)
def test_a_workspaces_one_matrix_is_read_whatever_lies_beside_it(tmp_path, beside, finding):
    savemat(tmp_path / "a.mat", {"H": H} | beside)
    found = read_channel_file(tmp_path / "a.mat")
    np.testing.assert_array_equal(found.channels, H)
    assert finding in found.findings[0] if finding else not found.findings


def test_a_channel_in_a_struct_is_not_passed_over_for_a_smaller_array(tmp_path):
    savemat(tmp_path / "a.mat", {"c": {"coeff": H}, "w": H[0]})
    assert_refused(read_channels, tmp_path / "a.mat", "--variable.*c.coeff")


def test_a_struct_array_and_version_4(tmp_path):
    users = np.array([[(row,) for row in H]], dtype=[("h", object)])
    savemat(tmp_path / "a.mat", {"users": users})
    savemat(tmp_path / "b.mat", {"H": H, "note": "text"}, format="4")
    for name in ("a.mat", "b.mat"):
        np.testing.assert_array_equal(read_channels(tmp_path / name), H)


def with_a_string(variables):
    """A version 6 file that ends in an object of MATLAB's opaque class, number 17."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def matrix(number, *parts):
        return element(14, element(6, struct.pack("<II", number, 0)) + b"".join(parts))

    handle = matrix(13, element(5, struct.pack("<ii", 1, 1)), element(1, b""), element(6, bytes(4)))
    savemat(file := io.BytesIO(), variables)
    return file.getvalue() + matrix(
        17, *(element(1, n) for n in (b"s", b"MCOS", b"string")), handle
    )


def test_objects_beside_the_data(tmp_path):
    path = save(tmp_path, "a.mat", with_a_string({"H": H}))
    np.testing.assert_array_equal(read_channels(path), H)
    path = save(tmp_path, "a.mat", with_a_string({"gain": 0.5}))
    assert_refused(read_channels, path, "not readable: a string, table or other object")


@pytest.mark.parametrize("way", ["link", "soft", "virtual", "raw"])
def test_nothing_is_read_from_another_file(tmp_path, way):
    other, values = tmp_path / "other.mat", np.full((2, 2), 0.5)
    save_73(other, {"H": values})
    values.tofile(tmp_path / "raw")

    def point_outside(file):
        if way in ("link", "soft"):
            file["H" if way == "link" else "#x"] = h5py.ExternalLink(str(other), "H")
            if way == "soft":
                file["H"] = h5py.SoftLink("/#x")
            return
        if way == "virtual":
            layout = h5py.VirtualLayout((2, 2), float)
            layout[:] = h5py.VirtualSource(str(other), "H", (2, 2))
            file.create_virtual_dataset("H", layout)
        else:
            file.create_dataset("H", (2, 2), float, external=[(str(tmp_path / "raw"), 0, 32)])
        file["H"].attrs["MATLAB_class"] = np.bytes_("double")

    save_73(tmp_path / "a.mat", {}, point_outside)
    assert_refused(read_channels, tmp_path / "a.mat", "not readable: H")


def test_a_huge_variable_is_refused_unless_another_is_named(tmp_path, monkeypatch):
    def add_huge(file):
        file.create_dataset("big", (10**6, 10**6), float).attrs["MATLAB_class"] = b"double"

    save_73(tmp_path / "a.mat", {"H": H}, add_huge)
    save_7(tmp_path / "b.mat", {"H": H, "s": {"big": np.zeros(20_000)}})
    monkeypatch.setattr(matlab, "MAX_FILE_BYTES", 100_000)
    for path in (tmp_path / "a.mat", tmp_path / "b.mat"):
        assert_refused(read_channels, path, "unpacked bytes is above the limit.*--variable")
        np.testing.assert_array_equal(read_channels(path, variable="H"), H)


def test_a_struct_that_holds_itself(tmp_path):
    save_73(tmp_path / "a.mat", {"s": {}}, lambda file: file["s"].update(s=file["s"]))
    assert_refused(read_channels, tmp_path / "a.mat", "levels of structs and cells is above")


def test_version_73_cut_short(tmp_path):
    save_73(tmp_path / "a.mat", {"H": H})
    content = (tmp_path / "a.mat").read_bytes()
    for size in range(20, len(content), 301):
        assert_refused(read_channels, save(tmp_path, "b.mat", content[:size]), "cut short")


def test_axes_of_length_1_anywhere(tmp_path):
    rng = np.random.default_rng(1)
    for _ in range(20):
        count = rng.integers(1, 5)
        np.save(tmp_path / "a.npy", np.expand_dims(H, tuple(rng.permutation(count + 2)[:count])))
        np.testing.assert_array_equal(read_channels(tmp_path / "a.npy"), H)
    np.save(tmp_path / "a.npy", H[0].reshape(1, 1, 5, 1))
    np.testing.assert_array_equal(read_channels(tmp_path / "a.npy"), H[:1])


def test_the_advised_slices_work(tmp_path):
    trials = np.stack([H, 2 * H], axis=2)[:, None]
    np.save(path := tmp_path / "a.npy", trials)
    with pytest.raises(InputError, match="3 x 1 x 5 x 2") as caught:
        read_channels(path)
    first, last = re.findall(r"--slice (\S+)", str(caught.value))
    for text, truth in [
        (first, H),
        (last, trials[0, 0]),
        (":,:,-1", 2 * H),
        ("1:,0,:2,0", H[1:, :2]),
    ]:
        np.testing.assert_array_equal(read_channels(path, array_slice=text), truth)
    for text, cause in [
        (":,:,2", "outside"),
        ("0:4,:,0", "outside"),
        (":,0", "an entry for each axis"),
        (":,:,:", "all axes but two"),
        ("first", "indices from 0"),
    ]:
        assert_refused(read_channels, path, cause, array_slice=text)


@pytest.mark.parametrize(
    ("array", "finding"),
    [
        (np.hstack([H.real, H.imag]), "no phase"),
        (np.abs(H) + 0j, "no phase"),
        (np.full((2, 2), 10j), r"up to \+20.0 dB"),
        (H.conj().T, "more users .5 rows.*conjugate"),
    ],
)
def test_doubtful_arrays_get_a_finding(tmp_path, array, finding):
    np.save(tmp_path / "a.npy", array)
    (found,) = read_channel_file(tmp_path / "a.npy").findings
    assert re.search(finding, found)


@pytest.mark.parametrize("array", [PLACES, 20 * np.log10(np.abs(H)), np.array(5.5e9)])
def test_positions_and_levels_are_refused(tmp_path, array):
    np.savez(tmp_path / "a.npz", x=array)
    assert_refused(read_channel_file, tmp_path / "a.npz", "the variable x .* is no channel")
    np.testing.assert_array_equal(read_channels(tmp_path / "a.npz"), np.atleast_2d(array))


def test_a_normalised_real_channel_is_read_with_findings(tmp_path):
    np.save(tmp_path / "a.npy", [[2.5, -1.0], [0.3, 1.0]])
    found = read_channel_file(tmp_path / "a.npy")
    assert found.channels.tolist() == [[2.5, -1.0], [0.3, 1.0]]
    assert "no phase" in found.findings[0] and "+8.0 dB" in found.findings[1]


def test_one_part_alone_points_to_the_whole(tmp_path):
    savemat(tmp_path / "a.mat", {"H_real": H.real, "H_imag": H.imag})
    findings = read_channel_file(tmp_path / "a.mat", variable="H_real").findings
    assert "--variable H joins" in findings[-1]


def test_a_stray_column_beside_pairs_is_named(tmp_path):
    found = read_channel_file(save(tmp_path, "a.csv", "pan,re0,im0,re1,im1\n-30,.1,.2,.3,.4\n"))
    assert found.channels.tolist() == [[0.1 + 0.2j, 0.3 + 0.4j]]
    assert found.findings[0].endswith("ignored: 'pan'.")


def test_weights_are_found_by_their_shape(tmp_path):
    savemat(tmp_path / "a.mat", {"H": H, "best": {"W": H.real.T}})
    np.testing.assert_array_equal(read_weights(tmp_path / "a.mat", 5, 3), H.real.T)


def test_a_pickle_beside_the_channel_is_passed_over(tmp_path):
    np.savez(path := tmp_path / "a.npz", H=H, settings={"seed": 1})
    np.testing.assert_array_equal(read_channels(path), H)
    assert_refused(read_channels, path, r"not readable: settings \(pickled", variable="settings")


@pytest.mark.parametrize("is_compressed", [True, False])
def test_a_variable_that_scipy_cannot_load_is_sound_if_its_checksum_is(tmp_path, is_compressed):
    savemat(first := io.BytesIO(), {"H": H})
    savemat(second := io.BytesIO(), {"s": {"x": 1.0}})
    # The field's class, 6 for double, becomes one that SciPy does not know.
    odd = second.getvalue()[128:].replace(struct.pack("<3I", 6, 8, 6), struct.pack("<3I", 6, 8, 19))
    packed = zlib.compress(odd)
    odd = struct.pack("<II", 15, len(packed)) + packed if is_compressed else odd
    path = save(tmp_path, "a.mat", first.getvalue() + odd)
    if is_compressed:
        np.testing.assert_array_equal(read_channels(path), H)
    else:
        assert_refused(read_channels, path, "damaged")


def test_any_arrays_give_a_result_or_a_refusal(tmp_path):
    rng, path, refused = np.random.default_rng(2), tmp_path / "a.npz", 0
    names = ["patterns", "H", "H_re", "H_im", "freq", "power_dbm", "format", "x"]
    kinds = [float, complex, bool, "u1", "U2", "S2", "M8[s]", "f8,f8"]
    for _ in range(150):
        arrays = {}
        for name in rng.choice(names, rng.integers(1, 4), replace=False):
            shape = rng.choice([0, 1, 2, 5, 5, 5], rng.integers(4))
            arrays[name] = np.array(rng.integers(2, size=shape)).astype(kinds[rng.integers(8)])
        np.savez(path, **arrays)
        for read in (read_channels, read_pattern_log, describe_file):
            try:
                read(path)
            except InputError:
                refused += 1
    assert 0 < refused < 450
