"""Real worker processes, and the command."""

import json
import os
import runpy
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.app.studies.support import COMMAND, SMALL, rates, task, wait_until
from trtc_hw import TrtcError
from trtc_hw.app.cli.study import study
from trtc_hw.app.studies import processes, run_study, trial
from trtc_hw.app.studies.trial import run_trial

EXAMPLES = Path(__file__).parents[3] / "examples"


def test_the_rates_do_not_depend_on_the_workers(tmp_path, no_plots, before_each_trial):
    before_each_trial(
        "print('a solver chatters'); "
        "(here / f'{os.getpid()}.threads').write_text(os.environ['OPENBLAS_NUM_THREADS'])"
    )
    one, two = (run_study(SMALL, workers=n, out=tmp_path / str(n)).rows for n in (1, 2))
    assert rates(one) == rates(two)
    assert [path.read_text() for path in tmp_path.glob("*.threads")] == ["1"] * 3


def test_tasks_are_taken_only_as_workers_come_free():
    taken = []
    tasks = (taken.append(number) or task(trial=number) for number in range(10_000))
    arrivals = processes.run_on_processes(tasks, task(), 1)
    done, [outcome] = next(arrivals)
    arrivals.close()
    assert len(taken) == 2
    assert outcome.sum_rate == run_trial(done)[0].sum_rate


def test_a_trial_is_tried_again_if_its_worker_dies_and_then_fails(before_each_trial):
    before_each_trial(
        "if task.trial == 2 or task.trial == 1 and not (here / 'died').exists(): "
        "(here / 'died').touch(); os._exit(9)"
    )
    arrivals = processes.run_on_processes((task(trial=n) for n in range(4)), task(), 1)
    errors = [outcome.error for _, [outcome] in arrivals]
    assert errors == ["", "", "its worker died twice (status 9); out of memory?", ""]


def test_a_worker_that_cannot_start_is_an_error(monkeypatch):
    monkeypatch.setattr(processes, "_PROGRAM", "import os; os._exit(4)")
    with pytest.raises(TrtcError, match="status 4"):
        next(processes.run_on_processes(iter([task()]), task(), 1))


@pytest.mark.skipif(sys.platform == "win32", reason="sends Ctrl-C to a POSIX process group")
def test_ctrl_c_ends_a_long_trial_and_keeps_the_finished_ones(tmp_path, before_each_trial):
    before_each_trial(
        "if task.trial == 2: (here / f'{os.getpid()}.asleep').touch(); time.sleep(600)"
    )
    options = ["power", "--methods", "zero_forcing", "--workers", "1", "--out", tmp_path / "out"]
    journal = tmp_path / "out" / "trials.jsonl"
    with subprocess.Popen(
        [*COMMAND, *options],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A test run in the background has Ctrl-C off, and would pass that on.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            wait_until(lambda: journal.exists() and journal.read_text().count("\n") == 1 + 20)
            wait_until(lambda: list(tmp_path.glob("*.asleep")))
        finally:
            os.killpg(process.pid, signal.SIGINT)
        assert "Traceback" not in process.communicate(timeout=30)[1]
    assert process.returncode == 130
    with pytest.raises(ProcessLookupError):
        os.kill(int(next(tmp_path.glob("*.asleep")).stem), 0)
    assert journal.read_text().count("\n") == 1 + 20


def test_the_command_prints_one_json_object_or_a_table(tmp_path, inline, capsys):
    study("elements", trials=1, methods="zero_forcing, matched_filter", out=tmp_path, as_json=True)
    printed = json.loads(capsys.readouterr().out)
    assert printed["simulated"] is True and printed["folder"] == str(tmp_path)
    row = printed["rows"][0]
    assert (row["groups"], row["method"], row["sum_rate_ci95_low"]) == (2, "zero_forcing", None)
    study("elements", out=tmp_path, resume=True)
    table = capsys.readouterr().out
    assert "SIMULATED" in table and f"{row['mean_sum_rate']:.2f}" in table


def test_the_command_shows_runs_that_failed_or_did_not_converge(
    tmp_path, monkeypatch, inline, capsys
):
    draw = trial.draw_problem
    monkeypatch.setattr(trial, "draw_problem", lambda task: draw(task) if task.trial else 1 / 0)
    path = tmp_path / "short.toml"
    path.write_text("[settings]\nmax_iterations = 1\n[sweep]\npower_dbm = [10]")
    study(str(path), trials=3, methods="mm", out=tmp_path / "out")
    notes = capsys.readouterr().err
    assert "2 runs did not converge" in notes and "1 x mm: ZeroDivisionError" in notes


def test_the_example_file_runs(tmp_path, inline):
    fast, zero_forcing, *_ = run_study(EXAMPLES / "my_study.toml", trials=3, out=tmp_path).rows
    assert fast["mean_sum_rate"] > zero_forcing["mean_sum_rate"] > 0


def test_the_example_script_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(EXAMPLES / "rate_curves.py"), run_name="__main__")
    lines = capsys.readouterr().out.splitlines()
    curve = [float(line.split()[3]) for line in lines if " fast " in line]
    assert len(curve) == 4 and curve == sorted(curve)
    [plot] = tmp_path.glob("runs/*/plot.png")
    assert plot.read_bytes().startswith(b"\x89PNG")
