import locale
import pickle

import numpy as np
import pytest

from tests.drivers.files.helpers import assert_refused, random_complex, save
from trtc_hw import InputError
from trtc_hw.drivers.files import parse_complex, read_text, read_toml
from trtc_hw.limits import MAX_FILE_BYTES

TEXT = "! Größe 5 µm, 23 °C\n1 2 3\n"


@pytest.fixture(autouse=True)
def western_computer(monkeypatch):
    monkeypatch.setattr(locale, "getencoding", lambda: "cp1252")


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_endings(tmp_path, encoding, ending):
    assert read_text(save(tmp_path, "a", TEXT.replace("\n", ending).encode(encoding))) == TEXT


def test_lines_from_two_editors(tmp_path):
    assert read_text(save(tmp_path, "a", TEXT.encode() + TEXT.encode("cp1252"))) == 2 * TEXT


@pytest.mark.parametrize(
    ("name", "page"), [("Левый рупор", "cp1251"), ("左喇叭", "gbk"), ("表のホーン", "cp932")]
)
def test_a_name_in_another_code_page_is_never_garbled(tmp_path, monkeypatch, name, page):
    assert read_toml(save(tmp_path, "a", f"# {name}\nrows = 4\n".encode(page))) == {"rows": 4}
    path = save(tmp_path, "b", f'rows = 4\nname = "{name}"\n'.encode(page))
    assert_refused(read_toml, path, "save the file as UTF-8", 2)
    monkeypatch.setattr(locale, "getencoding", lambda: page)
    assert read_toml(path)["name"] == name


@pytest.mark.parametrize(
    ("content", "cause", "line"),
    [
        (b"", "empty", 1),
        (b"\xef\xbb\xbf \r\n", "empty", 1),
        ("a\nb\n".encode("utf-16")[:-1], "cut short", 2),
        (b"1,2\n" * 20 + b"\0" * 64, "zero bytes", 21),
        (b"\xe4\n" * 20 + b"\0", "zero bytes", 21),
        (pickle.dumps([1]), "pickle", None),
        (b"PK\x03\x04....", "a zip archive", None),
    ],
)
def test_what_is_not_text(tmp_path, content, cause, line):
    assert_refused(read_text, save(tmp_path, "a.csv", content), cause, line)


def test_missing_folder_and_oversized(tmp_path):
    assert_refused(read_text, tmp_path / "absent", "cannot read")
    assert_refused(read_text, tmp_path, "folder")
    with (tmp_path / "large").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    assert_refused(read_text, tmp_path / "large", "above the limit")


@pytest.mark.parametrize(
    "text",
    [
        *("0.5-2j", "0.5-2i", "0,5-2,0I", " (0.5-2J) ", "0.5 - 2i", "0.5-j2", "5e-1+-2e0j"),
        *("0.5-2*i", "0.5\u22122j", "'+.5-2.j", "( 0.5 - i*2 )"),
        "\uff10\uff0e\uff15\uff0d\uff12\uff4a",
    ],
)
def test_spellings_of_a_complex_number(text):
    assert parse_complex(text) == 0.5 - 2j


def test_complex_numbers_with_one_part():
    texts = ["3", "i", "-j", "1e-3j", "j12", "1+i", "1E+2"]
    assert [parse_complex(text) for text in texts] == [3, 1j, -1j, 0.001j, 12j, 1 + 1j, 100]


@pytest.mark.parametrize(
    "text",
    ["", "nan", "1+nanj", "inf", "1e999", "1_0", "1+2", "1j+", "1 2j", "(1.5)", "(1,2)", "1.234,5"],
)
def test_what_is_not_a_complex_number(text):
    with pytest.raises(InputError):
        parse_complex(text)


def test_complex_numbers_come_back_exactly():
    rng = np.random.default_rng(0)
    for value in map(complex, random_complex(rng, 300) * 10.0 ** rng.integers(-12, 12, 300)):
        assert parse_complex(str(value)) == value
        assert parse_complex(f"{value.real!r} + {value.imag!r}i".replace(".", ",")) == value


def test_toml_keeps_case_and_text(tmp_path):
    text = "[VNA]\nPower\xa0= -1.5 # nan\nname = \"a\xa0b, nan\"\nfile = 'C:\\temp\\a.csv'\n"
    assert read_toml(save(tmp_path, "a.toml", text.encode("utf-16"))) == {
        "VNA": {"Power": -1.5, "name": "a\xa0b, nan", "file": "C:\\temp\\a.csv"}
    }


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("frequency_hz = 5,5e9", "decimal point"),
        ("frequency_hz = 5,500,000,000", "thousands"),
        ("frequency_hz = 5.5 GHz", "number alone"),
        ("name = \u201cleft\u201d", "straight quotes"),
        ('table = "C:\\Users\\cell.csv"', "single quotes"),
        ('table = "cells\\table.csv"', "single quotes"),
        ('folder = "C:\\temp"', "single quotes"),
        ("port = COM3", "in quotes"),
        ("refine = True", "lower case"),
        ("power_dbm = nan", "NaN"),
        ("position_m = [1, -inf]", "infinite"),
        ("rows = 5", "repeats"),
        ('name = "le', "cut short"),
    ],
)
def test_toml_mistakes_are_explained(tmp_path, line, cause):
    assert_refused(read_toml, save(tmp_path, "a.toml", f"[a]\nrows = 4\n{line}"), cause, 3)
