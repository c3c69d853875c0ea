"""Control characters in users' text never reach the terminal."""

import io
import unicodedata

from rich.console import Console

from tests.app.benches import edit, lab, trtc
from trtc_hw.app.cli.progress import ProgressBars
from trtc_hw.terminal import printable

NAME, SHOWN = "a\x1b[2J\x9bb", r"a\x1b[2J\x9bb"


def test_every_control_character_but_tab_and_newline_is_spelt_out():
    shown = printable("".join(map(chr, range(0x3000))))
    assert [each for each in shown if unicodedata.category(each) == "Cc"] == ["\t", "\n"]
    assert printable("C:\\runs\\é 用户\r\u202e") == r"C:\runs\é 用户\r\u202e"


def test_names_and_paths_are_escaped_in_tables_findings_and_errors(tmp_path):
    with lab(tmp_path, groups=(0,)) as bench:
        edit(bench.path, users=[{"name": NAME}], vna={"power_dbm": -60})
        done = trtc("calibrate", bench.path, "--out", tmp_path / "cal")
    refused = trtc("doctor", tmp_path / NAME)
    assert done.stdout.count(SHOWN) >= 2 and SHOWN in refused.stderr
    assert not {"\x1b", "\x9b"} & set(done.output + refused.output)


def test_a_progress_bars_name_is_escaped():
    screen = io.StringIO()
    bars = ProgressBars(Console(file=screen, force_terminal=True, width=80))
    bars.show(NAME, 1, 2)
    bars.stop()
    assert SHOWN in screen.getvalue() and NAME not in screen.getvalue()
