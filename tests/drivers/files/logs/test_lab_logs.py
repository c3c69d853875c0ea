"""Logs with other columns, other names and rows that do not belong. Each has a planted truth."""

import re
import shlex

import numpy as np
import pytest

from tests.drivers.files.helpers import assert_refused, random_complex, save
from trtc_hw import InputError
from trtc_hw.drivers.files import LogLayout, describe_file, read_pattern_log

ROWS = 48
RNG = np.random.default_rng(5)
NUMBERS = RNG.permutation(256)[:ROWS]
BITS = np.unpackbits(NUMBERS.astype(np.uint8)[:, None], axis=1)
HEX = [f"0x{number:02x}" for number in NUMBERS]
FIELD = 0.01 * random_complex(RNG, ROWS)
POWER, DB, DEG = np.abs(FIELD) ** 2, 20 * np.log10(np.abs(FIELD)), np.angle(FIELD, deg=True)
COUNT = np.arange(ROWS)
JITTER = RNG.uniform(-0.05, 0.05, ROWS).round(3)


def log_file(folder, columns, *, header=True):
    cells = [np.broadcast_to(values, ROWS).astype(str) for values in columns.values()]
    rows = [list(columns)] * header + list(zip(*cells, strict=True))
    return save(folder, "log.csv", "".join(";".join(row) + "\n" for row in rows))


def read(path, frequency_hz=None, elements=None, **layout):
    return read_pattern_log(
        path, frequency_hz=frequency_hz, elements=elements, layout=LogLayout(**layout)
    )


def assert_holds(log, readings, rows=slice(None)):
    np.testing.assert_array_equal(log.patterns, BITS[rows])
    np.testing.assert_allclose(log.readings, readings[rows, None])
    assert log.power_only == np.isrealobj(readings)


def advised(path, option):
    """The values that the refusal of this log gives to an option."""
    with pytest.raises(InputError) as caught:
        read(path)
    return [shlex.split(text)[0] for text in re.findall(f'{option} (".*?")', str(caught.value))]


@pytest.mark.parametrize("level", ["Power dBm", "Rx dB", "level_db"])
@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("N", COUNT),
        ("Time", [f"2024-05-01 12:00:{second:02}" for second in COUNT]),
        ("Rx Angle", 31.5),
        ("Rx Angle", 31.5 + JITTER),
        ("Angle (deg)", 2.0),
        ("angle_rad", 0.5 + JITTER / 100),
        ("Turntable [°]", -20 + JITTER),
        ("phase", 0),
        ("Distance (m)", 1.5),
        ("Steering angle (deg)", COUNT % 7 * 10),
        ("Temperature (°C)", 21 + JITTER * 20),
        ("Ref level (dBm)", -20),
        ("Gain dB", 30),
        ("RBW (Hz)", 1000),
        ("Ref phase", DEG),
    ],
)
def test_other_columns_are_ignored_and_named(tmp_path, level, name, values):
    log = read(log_file(tmp_path, {"Pattern": HEX, level: DB, name: values}))
    assert_holds(log, POWER / 1000 if "dBm" in level else POWER)
    assert log.notes[0] == f"These columns of the log were ignored: {name!r}."


@pytest.mark.parametrize("phase", ["Rx Angle", "Rx deg", "Rx phase", "angle"])
def test_an_angle_that_follows_the_patterns_is_a_phase(tmp_path, phase):
    log = read(log_file(tmp_path, {"pattern": HEX, "Tx Angle": 5, "Rx dB": DB, phase: DEG}))
    assert_holds(log, FIELD)
    assert any("read as a phase" in note for note in log.notes) == ("ngle" in phase)


def test_a_phase_beside_a_turntable(tmp_path):
    columns = {"pattern": HEX, "power_db": DB, "angle_deg": 10, "phase_deg": DEG}
    assert_holds(read(log_file(tmp_path, columns)), FIELD)


@pytest.mark.parametrize("level", ["Power dBm", "Rx dB"])
@pytest.mark.parametrize(
    ("name", "first", "second"),
    [
        ("Rx Angle", 31.5, 40),
        ("Rx Angle", -1.5 + JITTER, 40 + JITTER),
        ("Rx (deg)", 0, 15),
        ("azimuth", 0, 1),
        ("x_mm", 100, 200),
        ("Position", "left", "right"),
    ],
)
@pytest.mark.parametrize("is_first", [COUNT < 30, COUNT % 3 > 0], ids=["blocks", "interleaved"])
def test_a_change_of_geometry_is_refused_with_options_that_work(
    tmp_path, level, name, first, second, is_first
):
    path = log_file(tmp_path, {"Pattern": HEX, level: DB, name: np.where(is_first, first, second)})
    assert_refused(read, path, f"geometry changes.*{re.escape(name)}")
    truth = POWER / 1000 if "dBm" in level else POWER
    log = read(path, where=advised(path, "--where"))
    assert_holds(log, truth, is_first)
    assert f"the other {(~is_first).sum()} were left out" in log.notes[0]
    assert_holds(read(path, ignore_columns=advised(path, "--ignore-column")), truth)


def test_the_phase_of_a_user_left_out_is_not_geometry(tmp_path):
    path = log_file(tmp_path, {"pattern": HEX, "a_db": DB, "a_deg": DEG, "x_db": DB, "x_deg": DEG})
    assert_holds(read(path, reading_columns=["a_db", "a_deg"]), FIELD)
    assert_holds(read(path, reading_columns=["a_db"]), POWER)


def test_a_turning_table_is_not_a_phase(tmp_path):
    path = log_file(tmp_path, {"pattern": HEX, "db": DB, "angle": COUNT * 1.8 - 45})
    assert_refused(read, path, "geometry changes")


def test_each_changing_axis_must_be_chosen(tmp_path):
    path = log_file(tmp_path, {"pattern": HEX, "db": DB, "az": COUNT % 2, "el": COUNT // 24})
    assert_refused(read, path, "column 'el' is 0 in 12 row", where=["az=1"])
    assert_holds(read(path, where=advised(path, "--where")), POWER, slice(0, 24, 2))
    assert_refused(read, path, "no row meets.*has '0', '1'", where=["az=2"])


@pytest.mark.parametrize(("name", "values"), [("a", COUNT // 24), ("tx_dbm", COUNT % 2)])
def test_other_settings_that_change_are_reported(tmp_path, name, values):
    log = read(log_file(tmp_path, {"pattern": HEX, "db": DB, name: values}))
    assert f"{name!r} changes within the log" in log.notes[1]


def test_users_in_rows_are_read_one_at_a_time(tmp_path):
    path = log_file(tmp_path, {"pattern": HEX, "user": ["A", "B"] * 24, "db": DB})
    assert_holds(read(path, where=advised(path, "--where")), POWER, slice(0, None, 2))


@pytest.mark.parametrize("chosen_hz", [None, 5.43e9, 5.43e9 * (1 + 4e-6)])
@pytest.mark.parametrize(
    ("name", "unit_hz"), [("frequency_hz", 1), ("Marker Freq [GHz]", 1e9), ("Marker1 X (Hz)", 1)]
)
def test_a_wandering_marker_is_one_frequency(tmp_path, name, unit_hz, chosen_hz):
    marker = 5.43e9 * (1 + 2e-6 + JITTER * 1e-4) / unit_hz
    log = read(log_file(tmp_path, {"pattern": HEX, name: marker, "db": DB}), chosen_hz)
    assert_holds(log, POWER)
    assert log.frequency_hz == (chosen_hz or 5.43e9)
    assert "treated as one frequency" in log.notes[0]


def test_rows_at_other_frequencies_are_counted(tmp_path):
    marker = np.where(COUNT < 40, 2.4, 2.41) * (1 + JITTER * 1e-4)
    path = log_file(tmp_path, {"pattern": HEX, "Frequency": marker, "db": DB})
    assert_refused(read, path, "--frequency-hz")
    log = read(path, 2.4e9)
    assert_holds(log, POWER, slice(40))
    assert log.notes[1].startswith("40 of 48 rows are at 2.4 GHz; the other 8, at 2.4")


def test_the_neighbours_in_a_fine_sweep_are_not_merged(tmp_path):
    rows = [f"{p},{5e9 + 1e5 * k},{k},1\n" for p in ("0xA", "0xB") for k in range(-3, 4)]
    log = read(save(tmp_path, "a.csv", "pattern,freq_hz,re,im\n" + "".join(rows)), 5e9)
    assert log.readings.tolist() == [[1j], [1j]]


def test_sweep_files_of_a_wandering_frequency(tmp_path):
    for name, frequency in (("a", 2400001900), ("b", 2400002050)):
        save(tmp_path, f"{name}.csv", f"Freq(Hz),S21(DB)\n{frequency},-20\n")
    log = read(save(tmp_path, "log.csv", "pattern,file\nA,a.csv\nB,b.csv\n"), 2.4e9)
    np.testing.assert_allclose(log.readings, [[0.01], [0.01]])


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize(
    ("readings", "unit", "truth"),
    [
        ({"Pegel": DB}, "dBm", POWER / 1000),
        ({"power_w": POWER}, "mW", POWER / 1000),
        ({"x": np.abs(FIELD)}, "mag", POWER),
        ({"Q": FIELD.imag, "I": FIELD.real}, "im,re", FIELD),
        ({"Betrag": DB, "Rx Angle": np.radians(DEG)}, "db,rad", FIELD),
        ({"z": FIELD}, "complex", FIELD),
    ],
)
def test_named_columns(tmp_path, readings, unit, truth, header):
    path = log_file(tmp_path, {"Nr": COUNT, "Muster": HEX, **readings, "t": 1.5}, header=header)
    assert_refused(describe_file, path, "--pattern-column, --reading-column and --unit", 1)
    numbers = list(range(3, 3 + len(readings)))
    assert_holds(read(path, pattern_column=2, reading_columns=numbers, unit=unit), truth)
    if header:
        names = ",".join(readings).upper()
        assert_holds(read(path, pattern_column="muster", reading_columns=names, unit=unit), truth)


@pytest.mark.parametrize("name", ["Power", "RSSI"])
def test_the_unit_alone(tmp_path, name):
    path = log_file(tmp_path, {"N": COUNT, "Pattern": HEX, name: DB, "Rx Angle": 3})
    assert_refused(read, path, "--unit", 1)
    assert_holds(read(path, unit="dbm"), POWER / 1000)


@pytest.mark.parametrize(
    ("cells", "form"),
    [
        (NUMBERS, "decimal"),
        ([f"{number:b}" for number in NUMBERS], "bits"),
        ([f"{number:08b}" for number in NUMBERS], "states"),
        ([str(row.tolist()) for row in BITS], None),
        ([f"!{text}" for text in HEX], None),
    ],
)
def test_pattern_formats(tmp_path, cells, form):
    path = log_file(tmp_path, {"pattern": cells, "db": DB})
    assert_holds(read(path, elements=8, pattern_format=form), POWER)
    if form in ("decimal", "bits"):
        with pytest.raises(InputError, match="--pattern-format"):
            read(path, elements=8)


def test_a_column_for_each_element(tmp_path):
    path = log_file(tmp_path, {f"d{n}": BITS[:, n] for n in range(8)} | {"db": DB})
    assert_holds(read(path, pattern_column="d0..d7"), POWER)
    np.testing.assert_array_equal(read(path, pattern_column="8..1").patterns, BITS[:, ::-1])


def test_rows_that_are_left_out_are_listed(tmp_path):
    levels, patterns = DB.astype(str), list(HEX)
    levels[[0, 5, 9]], patterns[20] = ["", "nan", "9.91e37"], f"# {HEX[20]}"
    path = log_file(tmp_path, {"pattern": patterns, "db": levels})
    assert_refused(read, path, "--skip-unreadable", 2)
    log = read(path, skip_unreadable=True)
    assert_holds(log, POWER, np.delete(COUNT, [0, 5, 9, 20]))
    assert [note.split(": ")[1] for note in log.notes] == ["line 22.", "lines 2, 7, 11."]
    assert log.lines[:2] == (3, 4)


@pytest.mark.parametrize("last", ["Total;-99.00;1\n", "0x12;-5", "done\n", "0x12;-5;1;1\n"])
def test_a_damaged_last_row_can_be_left_out(tmp_path, last):
    path = log_file(tmp_path, {"pattern": HEX, "db": DB, "n": COUNT})
    path.write_text(path.read_text() + last)
    assert_refused(read, path, "--skip-unreadable", ROWS + 2)
    log = read(path, skip_unreadable=True)
    assert_holds(log, POWER)
    assert log.notes[0].endswith(f"line {ROWS + 2}.")


@pytest.mark.parametrize("name", ["Power", "Power \uff08dBm\uff09"])
def test_units_in_the_cells(tmp_path, name):
    levels, angles = [f"{level} dBm" for level in DB], [f"{n // 24}\u00b0" for n in COUNT]
    path = log_file(tmp_path, {"pattern": HEX, name: levels, "f": "2.4GHz", "table": angles})
    assert_refused(read, path, "geometry changes")
    log = read(path, where=["table=1"])
    assert_holds(log, POWER / 1000, slice(24, None))
    assert (log.frequency_hz, log.users) == (2.4e9, ("user 0",))


@pytest.mark.parametrize(
    ("layout", "cause"),
    [
        ({"reading_columns": ["level"]}, "names no column.*'pattern', 'a', 'b_dbm'"),
        ({"reading_columns": [4]}, "names no column"),
        ({"reading_columns": ["a"]}, "has no unit; give --unit"),
        ({"reading_columns": ["a", 2], "unit": "re,im"}, "twice"),
        ({"reading_columns": ["a"], "unit": "re,im"}, "two columns for each user"),
        ({"unit": "volts"}, "--unit takes"),
        ({"pattern_format": "octal"}, "--pattern-format takes"),
        ({"pattern_format": "decimal"}, "element count"),
        ({"where": ["a"]}, "COLUMN=VALUE"),
        ({"sheet": "a"}, "only an Excel workbook"),
    ],
)
def test_bad_options(tmp_path, layout, cause):
    path = log_file(tmp_path, {"pattern": HEX, "a": DB, "b_dbm": DB})
    with pytest.raises(InputError, match=cause):
        read(path, **layout)


def test_parameters_are_kept_where_the_log_gives_them(tmp_path):
    columns = {"pattern": HEX, "left S31 (dB)": DB, "pos21_db": DB, "s41_db": DB}
    assert read(log_file(tmp_path, columns)).parameters == ("S31", None, "S41")
