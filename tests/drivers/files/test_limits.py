"""Each oversized file also holds a NaN, so naming the limit shows that no number was parsed."""

import pytest

from tests.drivers.files.helpers import assert_refused, save
from trtc_hw.drivers.files import describe_file, read_channels

OVERSIZED = {
    "257 users": ("a.csv", "1j,nan\n" * 257),
    "70,001 elements": ("a.csv", "1j," * 70_000 + "nan\n"),
    "65,537 elements": ("a.csv", "element,left\n" + "0,nan\n" * 65_537),
    "300 users": ("a.csv", "element" + ",re,im" * 300 + "\n0" + ",1,nan" * 300 + "\n"),
    "257 cell states": ("a.csv", "state,re,im\n" + "0,1,nan\n" * 257),
    "65,540 elements": ("a.csv", f"pattern,dbm\n{'F' * 16_385},nan\n"),
    "1,025 columns": ("a.csv", "pattern" + ",dbm" * 1024 + "\nA" + ",nan" * 1024 + "\n"),
    "1,025 ports": ("a.s1025p", "# GHz S RI\n1 nan 0\n"),
    "2,000,001 lines": ("a.s1p", "# GHz S RI\n1 nan 0" + "\n" * 2_000_000),
    "4,000,001 characters in a line": ("a.csv", "nan," + "1" * 3_999_997),
    "2,000,001 characters": ("a.toml", "a = nan\n".ljust(2_000_001, "#")),
}


@pytest.mark.parametrize("size", OVERSIZED)
def test_too_much_is_refused_before_it_is_parsed(tmp_path, size):
    assert_refused(describe_file, save(tmp_path, *OVERSIZED[size]), f": {size}.* above the limit")


@pytest.mark.parametrize(("users", "elements"), [(256, 2), (1, 65_536)])
def test_the_limit_itself_is_read(tmp_path, users, elements):
    path = save(tmp_path, "a.csv", ("left" + ",1j" * elements + "\n") * users)
    assert read_channels(path).shape == (users, elements)
