import datetime
import io
import zipfile

import numpy as np
import openpyxl
import pytest

from tests.drivers.files.helpers import SAMPLES, assert_refused, save
from trtc_hw.drivers.files import (
    LogLayout,
    describe_file,
    read_cell_table,
    read_channels,
    read_pattern_log,
    read_sweep,
)
from trtc_hw.drivers.files.parsing import workbook

LOG = [["pattern", "power_dbm"], ["0x0661", -50], ["0xDA6C", -40.5]]
SHEET = "xl/worksheets/sheet1.xml"


def book_of(folder, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(folder / "a.xlsx")
    return folder / "a.xlsx"


def with_sheet_xml(path, old, new):
    packed = io.BytesIO()
    with (
        zipfile.ZipFile(path) as source,
        zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as copy,
    ):
        assert old in source.read(SHEET)
        for name in source.namelist():
            content = source.read(name)
            copy.writestr(name, content.replace(old, new, 1) if name == SHEET else content)
    return save(path.parent, "b.xlsx", packed.getvalue())


@pytest.mark.parametrize("name", ["lab_log.xlsx", "lab_log.xls"])
def test_the_samples_read_as_their_csv_does(name):
    found, expected = describe_file(SAMPLES / name), describe_file(SAMPLES / "lab_log.csv")
    assert found["notes"].pop(0) == "The sheet 'Run 1' was read, and not 'Notes'."
    assert found == expected
    assert found["patterns"][:2] == ["0x0661", "0xDA6C"]
    assert found["readings"]["power"][0] == pytest.approx([10 ** (-80.37 / 10)])


def test_each_kind_of_table_finds_its_sheet(tmp_path):
    path = book_of(
        tmp_path,
        log=LOG,
        cell=[["state", "re", "im"], [0, 1, 0], [1, 0, -0.5]],
        matrix=[["user", "e0", "e1"], ["left", "1+2i", 3]],
        sweep=[["Freq(Hz)", "S21(REAL)", "S21(IMAG)"], [1e9, 0.5, 1e-7]],
    )
    assert read_pattern_log(path).readings[0, 0] == pytest.approx(1e-8)
    assert read_cell_table(path).transmission.tolist() == [1, -0.5j]
    assert read_channels(path).tolist() == [[1 + 2j, 3]]
    assert read_sweep(path).at("S21", 1e9) == 0.5 + 1e-7j
    assert_refused(describe_file, path, "'log', 'cell', 'matrix', 'sweep'; choose one with --sheet")
    assert describe_file(path, layout=LogLayout(sheet="Matrix"))["kind"] == "channels"
    assert_refused(describe_file, path, "no sheet 'x'", layout=LogLayout(sheet="x"))


def test_a_table_away_from_the_corner_with_notes_beside_it(tmp_path):
    when = datetime.datetime(2024, 5, 1)
    rows = [["Panel A", when], [], [None, *LOG[0], "time"], [None, *LOG[1], when, None, 'a "b"\nc']]
    log = read_pattern_log(book_of(tmp_path, a=[*rows, [None, *LOG[2]]]))
    np.testing.assert_allclose(log.readings[:, 0], [1e-8, 10**-7.05])
    assert log.lines == (4, 5)
    assert log.notes == ("These columns of the log were ignored: 'time', 6.",)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ([120000, -50], "spreadsheet"),
        ([661, -50], "spreadsheet"),
        ([1.0110101101101e19, -50], "spreadsheet"),
        (["0x1234"], "missing"),
        (["0x1234", "=B2+1"], "missing"),
        (["0x1234", "#DIV/0!"], "not a number"),
        (["0x1234", True], "not a number"),
    ],
)
def test_bad_cells_are_refused_with_their_row(tmp_path, row, cause):
    assert_refused(read_pattern_log, book_of(tmp_path, a=[*LOG, row]), cause, 4)


def test_a_number_format_keeps_a_patterns_leading_zeros(tmp_path):
    book = openpyxl.load_workbook(book_of(tmp_path, a=[*LOG, [661, -50]]))
    book.active["A4"].number_format = "0000"
    book.save(tmp_path / "b.xlsx")
    assert describe_file(tmp_path / "b.xlsx")["patterns"][2] == "0x0661"


def test_a_wrong_recorded_extent_loses_no_rows(tmp_path):
    path = with_sheet_xml(book_of(tmp_path, a=LOG), b'ref="A1:B3"', b'ref="A1:B2"')
    assert len(read_pattern_log(path).patterns) == 2


def test_a_zip_bomb_is_refused_unopened(tmp_path):
    path = with_sheet_xml(book_of(tmp_path, a=LOG), b"<sheetData>", b"<" * 2**26)
    assert path.stat().st_size < 100_000
    assert_refused(describe_file, path, "unpacked bytes is above the limit")


@pytest.mark.parametrize(
    ("count", "what"),
    [(13_000_000, "XML tags is"), (600_000, "XML tags in one row")],
)
def test_a_flood_of_tags_is_refused_unparsed(tmp_path, monkeypatch, count, what):
    path = with_sheet_xml(book_of(tmp_path, a=LOG), b'<c r="B3"', b"<c/>" * count + b'<c r="B3"')
    monkeypatch.delattr(openpyxl, "load_workbook")
    assert_refused(describe_file, path, what)


def test_an_entity_bomb_is_refused(tmp_path):
    entities = b'<!DOCTYPE w [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;&a;&a;">]><worksheet'
    path = with_sheet_xml(book_of(tmp_path, a=LOG), b"<worksheet", entities)
    assert_refused(describe_file, path, "not a readable Excel workbook")


@pytest.mark.parametrize(
    ("limit", "old", "new", "what"),
    [
        ("MAX_LINES", b'<row r="3"', b'<row r="2000000000"', "rows"),
        ("MAX_WORKBOOK_CELLS", b'r="B3"', b'r="XFD3"', "cells"),
    ],
)
def test_a_far_cell_is_refused(tmp_path, monkeypatch, limit, old, new, what):
    monkeypatch.setattr(workbook, limit, 20_000)
    path = with_sheet_xml(book_of(tmp_path, a=LOG), old, new)
    assert_refused(describe_file, path, f"{what} is above the limit")


@pytest.mark.parametrize("name", ["lab_log.xlsx", "lab_log.xls"])
def test_a_workbook_cut_short_is_refused(tmp_path, name):
    content = (SAMPLES / name).read_bytes()
    for size in range(10, len(content) - 600, 499):
        assert_refused(describe_file, save(tmp_path, name, content[:size]), ".")
