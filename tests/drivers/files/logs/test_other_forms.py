"""Logs as arrays, with traces, with frequencies in other places, and with several faults."""

import numpy as np
import pytest
from scipy.io import savemat

from tests.drivers.files.helpers import assert_refused, save
from tests.drivers.files.logs.test_lab_logs import (
    BITS,
    COUNT,
    DB,
    FIELD,
    HEX,
    NUMBERS,
    POWER,
    ROWS,
    advised,
    assert_holds,
    log_file,
    read,
)
from trtc_hw import InputError, app
from trtc_hw.drivers.files import describe_file, read_channels

WATTS = POWER / 1000
BAND = np.stack([FIELD * 2, FIELD, FIELD * 3], axis=1)


def array_file(folder, suffix, arrays):
    path = folder / f"log{suffix}"
    savemat(path, arrays) if suffix == ".mat" else np.savez(path, **arrays)
    return path


@pytest.mark.parametrize("suffix", [".mat", ".npz"])
@pytest.mark.parametrize(
    ("arrays", "options", "truth"),
    [
        ({"configs": BITS * 1.0, "S21": FIELD[:, None]}, {}, FIELD),
        ({"X": BITS.T.astype(bool), "y": FIELD, "x_m": np.arange(8.0)}, {}, FIELD),
        ({"masks": BITS.reshape(-1, 2, 4), "power_dbm": DB}, {}, WATTS),
        ({"masks": BITS.T.reshape(2, 4, -1), "re": FIELD.real, "im": FIELD.imag}, {}, FIELD),
        ({"patterns": HEX, "p": DB, "t": COUNT}, {"reading_columns": "p", "unit": "db"}, POWER),
        ({"code": NUMBERS, "y": FIELD}, {"pattern_format": "decimal", "elements": 8}, FIELD),
        ({"patterns": BITS, "readings": DB}, {"unit": "db"}, POWER),
        ({"a": BITS, "b": 1 - BITS, "y": FIELD}, {"pattern_column": "a"}, FIELD),
        ({"bits": BITS, "S21": BAND, "freq": [2.3, 2.4, 2.5]}, {"frequency_hz": 2.4e9}, FIELD),
    ],
)
def test_logs_as_arrays(tmp_path, suffix, arrays, options, truth):
    assert_holds(read(array_file(tmp_path, suffix, arrays), **options), truth)


def test_a_struct_of_users_is_a_log_to_every_command(tmp_path):
    path = array_file(tmp_path, ".mat", {"m": {"patterns": BITS, "y": BAND.T, "fc": 2.4e9}})
    log = read(path)
    np.testing.assert_array_equal(log.readings, BAND)
    assert log.frequency_hz == 2.4e9
    assert describe_file(path)["kind"] == "pattern_log"
    assert_refused(read_channels, path, "`trtc fit` reads it")


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"configs": 1 - 2.0 * BITS, "y": FIELD}, "Convert signs"),
        ({"configs": BITS, "y": FIELD[1:]}, r"no array has a reading.*y \(47, complex"),
        ({"configs": BITS}, "needs an array of patterns and one of readings"),
        ({"a": BITS, "b": BITS, "y": FIELD}, "--pattern-column"),
        ({"configs": BITS, "y": np.ones((ROWS, 2, 3))}, "patterns x users"),
        ({"code": 10 + COUNT % 4, "y": DB}, "(?s)--pattern-format decimal.*--rows.*--unit"),
        ({"code": NUMBERS * 2.0**60, "y": FIELD}, "lost their last bits"),
        ({"bits": BITS, "y": BAND.real, "f": [1e9, 2e9, 3e9]}, "(?s)--frequency-hz.*--unit"),
    ],
)
def test_arrays_that_are_refused(tmp_path, arrays, cause):
    with pytest.raises(InputError, match=cause):
        read(array_file(tmp_path, ".npz", arrays))


@pytest.mark.parametrize("unit_hz", [1, 1e6, 1e9])
def test_a_column_of_frequencies_with_no_header(tmp_path, unit_hz):
    band = np.where(COUNT < 30, 5.5e9, 5.6e9) / unit_hz
    columns = {"n": COUNT + 1, "clock": 1.7e9 + COUNT // 9, "p": HEX, "f": band, "level": DB}
    path = log_file(tmp_path, columns, header=False)
    options = {"pattern_column": 3, "reading_columns": 5, "unit": "db"}
    assert_holds(read(path, 5.5e9, **options), POWER, slice(30))
    if unit_hz == 1:
        assert_refused(read, path, "from 5.5 GHz to 5.6 GHz", **options)
        assert_refused(read, path, "no row is at 2 GHz", frequency_hz=2e9, **options)
    else:
        assert read(path, 2e9, **options).notes[0].startswith("No column holds the working")


@pytest.mark.parametrize(
    "names",
    [
        ["5400000000", "5500000000", "5600000000"],
        ["5.4e9", "5.5e9", "5.6e9"],
        ["5.4", "5.5", "5.6"],
        ["5400 MHz", "5500 MHz", "5600 MHz"],
        ["dbm_5.4GHz", "dbm_5.5GHz", "dbm_5.6GHz"],
    ],
)
def test_a_column_for_each_frequency(tmp_path, names):
    path = log_file(
        tmp_path, {"pattern": HEX} | dict(zip(names, (DB - 1, DB, DB + 1), strict=True))
    )
    log = read(path, 5.5e9, unit="dbm")
    assert_holds(log, WATTS)
    assert log.frequency_hz == 5.5e9
    assert_holds(read(path, reading_columns=names[1], unit="dbm"), WATTS)
    if names[0] != "5.4":
        assert_refused(read, path, "the nearest is at 5.6 GHz", frequency_hz=6e9, unit="dbm")


@pytest.mark.parametrize("write", [lambda row: str(row.tolist()), np.array2string])
@pytest.mark.parametrize("separator", ";,")
def test_a_trace_in_a_cell(tmp_path, write, separator):
    def log(traces):
        rows = [f"{p}{separator}{write(row)}\n" for p, row in zip(HEX, traces, strict=True)]
        return save(tmp_path, "a.csv", f"pattern{separator}power_dbm\n" + "".join(rows))

    flat = DB[:, None] + 10 * np.log10([0.8, 1.3, 0.9])
    assert_holds(read(log(flat)), WATTS)
    assert_holds(read(log(flat), trace_point=1), 1.3 * WATTS)
    assert_refused(read, log(flat), "from 0 to 2", trace_point=3)
    wandering = np.where(COUNT[:, None] % 4 == np.arange(4), DB[:, None], -110)
    assert_holds(read(log(wandering)), WATTS)
    assert_refused(read, log([flat[0], *flat[1:, :2]]), "2 point.*the first 3", 3)


@pytest.mark.parametrize(
    "form",
    [
        "Frequency (Hz),Amplitude (dBm)\n2399e6,-95\n2400e6,{}\n2401e6,-95\n",
        "Span,2e5\nY Axis Units,dBm\nDATA\n2399.9e6,-95\n2400e6,-90\n2400.05e6,{}\n2400.1e6,-9\n",
        "x-Unit;Hz;\ny-Unit;dBm;\nValues;2;\n2400e6;{};-99\n2401e6;-95;-99\nTrace 2:;;\n",
        "X Axis Units,MHz\nY Axis Units,dBm\nDATA\n2399,-95\n2400,{}\n",
        "Center Freq;2400000000.0;Hz\nx-Unit;s;\ny-Unit;dBm;\nValues;2;\n0;{0};\n0.05;{0};\n",
        "Start Frequency,2.4e9\nX Axis Units,s\nY Axis Units,dBm\nDATA\n0,{0}\n0.05,{0}\n",
        "Y Axis Unit,dBm\nTrace Data\n2400e6,{0}\n2400e6,{0}\n",
    ],
)
def test_a_spectrum_analysers_files(tmp_path, form):
    for row in range(3):
        save(tmp_path, f"{row}.dat", form.format(DB[row]))
    text = "pattern,file\n" + "".join(f"{HEX[row]},{row}.dat\n" for row in range(3))
    log = read(path := save(tmp_path, "log.csv", text), 2.4e9)
    assert_holds(log, WATTS, slice(3))
    assert any("another frequency" in note for note in log.notes) == ("Span" in form)
    found = describe_file(tmp_path / "0.dat", frequency_hz=2.4e9)
    assert found["reading_dbm"] == pytest.approx(DB[0])
    assert_refused(read, path, "outside the measured range", 2, frequency_hz=3e9)
    save(tmp_path, "2.dat", "Freq(Hz),S21(DB)\n2.4e9,-20\n")
    assert_refused(read, path, "only some of the files", 4, frequency_hz=2.4e9)


@pytest.mark.parametrize(
    ("rest", "cause"),
    [
        ("Values;3\n1e9;-50\n2e9;-50\n", "cut short"),
        ("Values;1\n1e9;-50\nTrace 2:\nValues;1\n1e9;-60\n", "second trace"),
        ("DATA\n1e9,-50,-60\n", "2 traces"),
        ("x-Unit;s\nValues;1\n0;-50\n", "over time"),
    ],
)
def test_traces_that_are_refused(tmp_path, rest, cause):
    with pytest.raises(InputError, match=cause):
        describe_file(save(tmp_path, "a.dat", f"y-Unit;dBm\n{rest}"))


def test_places_in_a_codebook(tmp_path):
    path = log_file(tmp_path, {"pattern": COUNT + 1, "db": DB})
    assert_refused(read, path, "1 to 48, so they may be places in a codebook", 2, elements=8)


@pytest.mark.parametrize("damage", ["cell", "row"])
def test_one_refusal_gives_all_that_must_be_settled(tmp_path, damage):
    levels = DB.astype(str)
    levels[-1] = "" if damage == "cell" else "1;2"
    columns = {"pattern": HEX, "az": COUNT // 40, "freq_ghz": 1 + COUNT % 2, "Power": levels}
    path = log_file(tmp_path, columns)
    for option in ("--frequency-hz", "--where", "--unit", "--skip-unreadable"):
        with pytest.raises(InputError, match=option):
            read(path)
    log = read(path, 1e9, where=advised(path, "--where"), unit="db", skip_unreadable=True)
    assert_holds(log, POWER, slice(0, 40, 2))


@pytest.mark.parametrize("in_db", [True, False])
def test_magnitudes_of_no_stated_scale_are_read_as_they_fit(tmp_path, in_db):
    planted = np.exp(1j * np.arange(8)) * np.arange(1, 9)
    field = (1 - 2.0 * BITS) @ planted + 60
    size = 20 * np.log10(np.abs(field)) if in_db else np.abs(field)
    path = log_file(tmp_path, {"pattern": HEX, "magnitude": size, "deg": np.angle(field, deg=True)})
    result = app.fit(path)
    np.testing.assert_allclose(result.calibration.responses[0, :, 0], planted, atol=1e-6)
    assert ("read as dB" if in_db else "read as linear") in result.notes[0]
    assert app.fit(path, unit="mag,deg").notes == ()


@pytest.mark.parametrize("cell", ["n/a", "5,500,000,000"])
def test_a_damaged_cell_does_not_hide_the_frequencies(tmp_path, cell):
    band = [cell, *(["5.5e9"] * 23), *(["5.6e9"] * 24)]
    path = log_file(tmp_path, {"p": HEX, "f": band, "level": DB}, header=False)
    options = {"pattern_column": 1, "reading_columns": 3, "unit": "db"}
    assert_refused(read, path, "in column 2", 1, frequency_hz=5.5e9, **options)


@pytest.mark.parametrize(
    ("name", "values", "frequency_hz"),
    [("temp", 27.5 + COUNT % 3 / 2, 28e9), ("time_ns", 10**9 * (1 + COUNT // 8), None)],
)
def test_a_named_column_is_not_taken_for_frequencies(tmp_path, name, values, frequency_hz):
    path = log_file(tmp_path, {"pattern": HEX, "db": DB, name: values})
    assert_holds(read(path, frequency_hz), POWER)


def test_two_bands_with_no_header(tmp_path):
    columns = {"p": HEX, "f": np.where(COUNT < 30, 5500, 2400), "level": DB}
    path = log_file(tmp_path, columns, header=False)
    assert_holds(
        read(path, 5.5e9, pattern_column=1, reading_columns=3, unit="db"), POWER, slice(30)
    )


def test_users_in_bands_of_their_own_are_no_sweep(tmp_path):
    path = log_file(tmp_path, {"pattern": HEX, "a_2.4GHz_db": DB, "b_5.8GHz_db": DB})
    assert read(path).users == ("a_2.4GHz", "b_5.8GHz")


def test_a_zero_span_trace_is_averaged_in_watts(tmp_path):
    text = "Center Freq;1e9;Hz\nx-Unit;s;\ny-Unit;dBm;\nValues;2;\n0;-10;\n0.05;-20;\n"
    found = describe_file(save(tmp_path, "a.dat", text), frequency_hz=1e9)
    assert found["reading_dbm"] == pytest.approx(10 * np.log10(0.055))


def test_linear_magnitudes_that_hardly_vary_are_not_taken_for_db(tmp_path):
    rng = np.random.default_rng(0)
    size = np.abs(1.2 + (1 - 2.0 * BITS) @ rng.normal(size=8) / 20 + rng.normal(size=ROWS) / 50)
    result = app.fit(log_file(tmp_path, {"pattern": HEX, "magnitude": size}))
    assert any("read as linear" in note for note in result.notes)
