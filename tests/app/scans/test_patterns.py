"""Patterns and angles as users give them."""

import numpy as np
import pytest

from tests.app.scans.chamber import Chamber, random_patterns
from trtc_hw import InputError
from trtc_hw.app.bench import load_bench
from trtc_hw.app.scans.angles import angles_of
from trtc_hw.app.scans.patterns import one_pattern, pattern_text, read_patterns


@pytest.fixture
def bench(tmp_path):
    return load_bench(Chamber(tmp_path, rows=2, columns=4).path)


def digits(states):
    return "".join(map(str, states))


@pytest.mark.parametrize(
    ("text", "states"),
    [
        ("0x81", "10000001"),
        ("c1", "11000001"),
        ("0b00010010", "00010010"),
        ("none", "00000000"),
        ("ALL", "11111111"),
        ("checker", "10100101"),
        ("row:1", "00001111"),
        ("column:2", "00100010"),
        ("cell:5", "00000100"),
        ("cell:1,3", "00000001"),
    ],
)
def test_a_pattern_is_spelled_or_named(bench, text, states):
    assert digits(one_pattern(text, bench)) == states


@pytest.mark.parametrize(
    ("source", "fault"),
    [
        ("0x8", "2 hex digit"),
        ("0x811", "2 hex digit"),
        ("0b101", "8 bit"),
        ("row:2", "not on this panel"),
        ("row", "the names are"),
        ("all=2", "has the state 2"),
        ("stripes", "neither a file nor a pattern"),
        ([0, 1, 2, 0, 0, 0, 0, 0], "has the state 2"),
        ([0, 1, -1, 0, 0, 0, 0, 0], "has the state -1"),
        ([0, 1], "has 8 states"),
        (np.zeros((3, 8)), "only one can be held"),
        pytest.param("row:" + "9" * 5000, "nor a pattern", id="endless number"),
    ],
)
def test_a_bad_pattern_is_refused(bench, source, fault):
    with pytest.raises(InputError, match=fault):
        one_pattern(source, bench)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("0xF0\n0x01\n", None),
        ("# two\npattern\nF0\n01", None),
        ("11110000\r\n00000001\r\n", None),
        ("row:0\n0b00000001\n", ("row:0", "pattern 1")),
        ("1 1 1 1\n0 0 0 0\n\n0 0 0 0\n0 0 0 1\n", None),
        ("1,1,1,1,0,0,0,0\n0,0,0,0,0,0,0,1\n", None),
        ('"1";"1";"1";"1";"0";"0";"0";"0";\n;;\n0;0;0;0;0;0;0;1;\n', None),
        ("!0xF0\n!0x01\n", None),
        ("pattern,re,im\n0xF0,,\n0x01,,\n", None),
        ("name;pattern\ntop;0xF0\ncorner;0x01\ntop;0xF0\n", ("top", "corner")),
    ],
)
def test_a_file_has_lines_grids_or_a_table(bench, tmp_path, text, names):
    (tmp_path / "list.txt").write_text(text, newline="")
    found = read_patterns(tmp_path / "list.txt", bench)
    assert [digits(states) for states in found.states] == ["11110000", "00000001"]
    assert found.names == (names or ("pattern 0", "pattern 1"))


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("0xF0\n0x1\n0xAA\n", "line 2"),
        ("0xF0\n0xAA\n0x123\n", "line 3"),
        ("0b11110000\n0b1\n", "line 2"),
        ("1 1 1 1\n0 0 2 0\n", "line 2.*state"),
        ("1 1 1 1\n0 0 0 0\n1 1 1 1\n", "whole grids"),
        ("pattern (4 states),name\n0xF0F0,a\n", "cells of 4 states"),
        ("# nothing\n", "list.txt"),
    ],
)
def test_a_bad_file_is_refused_with_its_line(bench, tmp_path, text, fault):
    (tmp_path / "list.txt").write_text(text)
    with pytest.raises(InputError, match=fault):
        read_patterns(tmp_path / "list.txt", bench)


@pytest.mark.parametrize(("rows", "columns", "states"), [(3, 3, 2), (2, 5, 4), (16, 16, 2)])
def test_what_is_written_is_read_back(tmp_path, rows, columns, states):
    bench = load_bench(Chamber(tmp_path, rows, columns, states).path)
    patterns = random_patterns(30, rows * columns, states)
    (tmp_path / "hex.txt").write_text("\n".join(pattern_text(each, states) for each in patterns))
    np.savetxt(tmp_path / "numbers.txt", patterns)
    np.save(tmp_path / "grids.npy", patterns.reshape(-1, rows, columns))
    for name in ("hex.txt", "numbers.txt", "grids.npy"):
        assert np.array_equal(read_patterns(tmp_path / name, bench).states, patterns)


def test_tiles_switch_whole(tmp_path):
    bench = load_bench(Chamber(tmp_path, 2, 4, surface={"tile_columns": 2}).path)
    assert digits(one_pattern("cell:3", bench)) == "00110000"
    assert digits(one_pattern("checker", bench)) == "11000011"
    with pytest.raises(InputError, match="elements 0 and 1 in different states"):
        one_pattern("0x80", bench)


@pytest.mark.parametrize(
    ("text", "angles"),
    [
        ("-30,0,20", [-30, 0, 20]),
        ("-5:5:2.5", [-5, -2.5, 0, 2.5, 5]),
        ("0:0.3:0.1", [0, 0.1, 0.2, 0.3]),
        ("0:10:4, 50", [0, 4, 8, 10, 50]),
        ("5:-5:-5", [5, 0, -5]),
        ("5:-5:5", [5, 0, -5]),
        ("7:7:1", [7]),
    ],
)
def test_a_range_includes_both_ends(text, angles):
    assert angles_of("angles", text, 90).tolist() == angles


@pytest.mark.parametrize(
    ("given", "fault"),
    [
        ("", "neither"),
        ("0:10", "neither"),
        ("nan", "neither"),
        ("0:10:0", "never get"),
        ("0:10:-1", "never get"),
        ("0:10:1e-300", "limit"),
        ("0,91", "one is 91"),
        ("0:10:5,5", "5 more than once"),
        ([], "at least one"),
    ],
)
def test_bad_angles_are_refused(given, fault):
    with pytest.raises(InputError, match=fault):
        angles_of("angles", given, 90)
