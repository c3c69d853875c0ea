"""What a new user meets first: the README's figure, the help, and the advice on constellations."""

import json
import re
import runpy
import shlex
import subprocess
import sys

import numpy as np
import pytest
import typer

from tests.app.benches import ROOT, TRTC, edit, lab, trtc, trtc_json
from trtc_hw import Problem, app
from trtc_hw.app.bench import load_bench
from trtc_hw.app.cli import app as command_line
from trtc_hw.app.cli import output
from trtc_hw.app.results.summary import summarise
from trtc_hw.app.transfer.figures import draw
from trtc_hw.app.transfer.signals import UserSignal
from trtc_hw.sim.channels import paper_channels
from trtc_hw.terminal import wrapped

README = (ROOT / "README.md").read_text(encoding="utf-8")
COMMANDS = typer.main.get_command(command_line).commands


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def headline_percent():
    [found] = re.findall(r"(\d+) to (\d+)% of the ideal rate", " ".join(README.split()))
    return range(int(found[0]), int(found[1]) + 1)


def test_the_readmes_commands_print_its_headline_share(tmp_path):
    sim, run = (
        shlex.split(re.search(rf"(?m)^trtc ({name} .*)", README)[1]) for name in ("sim", "run")
    )
    with subprocess.Popen([TRTC, *sim, "--json"], stdout=subprocess.PIPE, text=True) as process:
        try:
            bench = json.loads(process.stdout.readline())["bench"]
            # These save time only: the cells settle at once, and refinement keeps the best table.
            edit(tmp_path / bench, surface={"settle_s": 0}, codes={"refine_rounds": 0})
            done = trtc(*run)
        finally:
            process.kill()
    result = app.load_result(run[run.index("--out") + 1])
    percent = round(100 * result.measurement.rates.carried_rate / result.ideal_rate)
    assert f"That is {percent}% of the ideal rate" in done.stdout
    assert percent in headline_percent()


def advises_auto(result):
    return any('codes.constellation = "auto"' in each for each in summarise(result)["findings"])


def test_a_new_bench_file_asks_for_auto():
    trtc_json("init")
    assert load_bench("bench.toml").settings.codes.constellation == "auto"


def test_only_a_qpsk_that_nobody_chose_gets_the_advice(tmp_path):
    with lab(tmp_path, groups=(0, 1)) as bench:
        old = app.calibrate(edit(bench.path, codes={"slots": 4}), "old")
        chosen = app.calibrate(edit(bench.path, codes={"constellation": "qpsk"}), "chosen")
    mapped = app.map_codes(old)
    assert mapped.codes.constellation == "qpsk" and advises_auto(mapped)
    assert not advises_auto(app.map_codes(chosen))
    assert not advises_auto(app.map_codes(old, constellation="qpsk"))


def test_auto_is_advised_only_where_it_gains():
    channels, advised = paper_channels(np.random.default_rng(0), elements=16, users=2), []
    for noise_w in 1e-8, 3e-9:
        plain = app.map_codes(app.from_problem(Problem(channels, [0, 1], 0.01, noise_w)), slots=4)
        gain = app.map_codes(plain, constellation="auto").carried_rate / plain.carried_rate
        advised.append(advises_auto(plain))
        assert gain > 1.15 if advised[-1] else gain < 1.5
    assert not advised[0] and advised[-1]


def test_auto_is_not_advised_if_the_board_has_no_room_for_more_frames():
    channels = paper_channels(np.random.default_rng(0), elements=256, users=2)
    result = app.solve_weights(app.from_problem(Problem(channels, [0, 1])))
    assert not advises_auto(app.map_codes(result, board="mega"))
    assert advises_auto(app.map_codes(result, board="pico", slots=4))


@pytest.mark.parametrize("name", ["", *COMMANDS])
def test_help_fits_80_columns_and_has_every_option_whole(name, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    done = trtc(*name.split(), "--help")
    assert done.exit_code == 0 and max(map(len, done.stdout.splitlines())) < 80
    assert not re.search(r"[<{…]", done.stdout)
    text = " ".join(done.stdout.split())
    for parameter in COMMANDS[name].params if name else ():
        assert parameter.help in text
        assert all(flag in text for flag in parameter.opts if flag.startswith("-"))
    assert name or all(re.search(rf"(?m)^  {each}  ", done.stdout) for each in COMMANDS)


def test_the_package_runs_as_a_module(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["__main__.py", "sim", "--help"])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_module("trtc_hw", run_name="__main__")
    text = capsys.readouterr().out
    assert text.startswith("Usage: trtc sim [OPTIONS]")
    assert re.search(r"--rows N .*--frequency-hz HZ .*5.5e9", text, re.DOTALL)


def test_text_is_wrapped_between_words_only():
    assert wrapped("* run `trtc doctor x` on a time-modulated bench", 20).splitlines() == [
        "* run",
        "  `trtc doctor x` on",
        "  a time-modulated",
        "  bench",
    ]
    assert wrapped("OK   VNA: is on", 12) == "OK   VNA: is\n     on"
    rng = np.random.default_rng(0)
    for _ in range(200):
        words = ["a-/"[rng.integers(3)] * size for size in rng.integers(1, 30, 12)]
        lines = wrapped(" ".join(words), 24).splitlines()
        assert " ".join(lines).split() == words
        assert all(len(line) <= 24 or " " not in line for line in lines)


@pytest.mark.parametrize("terminal", [True, False])
def test_a_message_is_wrapped_on_a_terminal_and_whole_in_a_log(terminal, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    console = type(output.err)(force_terminal=terminal, width=80, soft_wrap=True, highlight=False)
    path = "/long" * 20
    with console.capture() as shown:
        console.print("word " * 17 + path)
    lines = [" ".join(["word"] * 16), "word", path] if terminal else ["word " * 17 + path]
    assert shown.get().splitlines() == lines


@pytest.mark.parametrize("side", [-1, 1])
def test_a_spectrum_shows_its_signal_and_names_its_lines(side):
    hz = np.fft.fftshift(np.fft.fftfreq(2048, 1 / 48e3))
    power = 1e-5 + 1e-3 * np.sinc((hz - 900) / 300) ** 2
    power[np.abs(hz).argmin()], power[np.abs(hz - 900 - side * 300).argmin()] = 1, 2e-3
    points = np.array([1, -1], complex)
    [axes] = draw([UserSignal("a", points, points, hz, power, 900.0)], 300)["spectra"].axes
    assert axes.get_xlim() == pytest.approx((-0.9, 2.7), abs=0.03)
    assert -22 < axes.get_ylim()[0] < 0 < axes.get_ylim()[1] < 10
    places_khz = {text.get_text(): text.xy[0] for text in axes.texts}
    expected = {"carrier": 0.9 + side * 0.3, "radio's DC offset, 30 dB": 0}
    assert places_khz == pytest.approx(expected, abs=0.02)
