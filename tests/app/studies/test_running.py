"""Folders and resuming. The trials run in this process."""

import json
import shutil
from pathlib import Path

import pytest

from tests.app.studies.support import SMALL, rates, read_csv
from trtc_hw import InputError
from trtc_hw.app.studies import built_in, run_study, trial

pytestmark = pytest.mark.usefixtures("inline")
RELEASED = Path(__file__).parents[2] / "data" / "released" / "1" / "study"


def interrupt_after(count):
    def progress(stage, done, total):
        if (stage, done) == ("trials", count):
            raise KeyboardInterrupt

    return progress


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != ".lock"}


def test_the_files_hold_the_rows_and_say_that_they_are_simulated(tmp_path):
    rows = run_study(SMALL, out=tmp_path).rows
    summary, trials = read_csv(tmp_path / "summary.csv"), read_csv(tmp_path / "trials.csv")
    assert [float(line["mean_sum_rate"]) for line in summary] == [r["mean_sum_rate"] for r in rows]
    assert list(rows[0])[:4] == ["power_dbm", "elements", "method", "mean_sum_rate"]
    assert (len(summary), len(trials)) == (8, 24)
    first_mean = sum(float(line["sum_rate"]) for line in trials[:3]) / 3
    assert rows[0]["mean_sum_rate"] == pytest.approx(first_mean)
    assert {(line["simulated"], line["format_version"]) for line in summary + trials} == {
        ("1", "1")
    }
    header = (tmp_path / "trials.jsonl").read_text().splitlines()[0]
    for text in (header, (tmp_path / "study.json").read_text()):
        assert {"simulated": True, "format_version": 1}.items() <= json.loads(text).items()


def test_a_rate_depends_on_the_seed_but_not_on_the_other_points_or_methods(tmp_path):
    whole = run_study(SMALL, out=tmp_path / "a").rows[-1]
    part = SMALL | {"sweep": {"power_dbm": [10]}, "series": {"elements": [9]}}
    [same] = run_study(part, methods=["zero_forcing"], out=tmp_path / "b").rows
    [other] = run_study(part, methods=["zero_forcing"], seed=1, out=tmp_path / "c").rows
    assert whole["mean_sum_rate"] == same["mean_sum_rate"] != other["mean_sum_rate"]


def test_an_interrupted_study_resumes_to_the_same_rates(tmp_path, inline):
    with pytest.raises(KeyboardInterrupt) as stop:
        run_study(SMALL, seed=7, out=tmp_path / "a", progress=interrupt_after(5))
    assert "--resume" in stop.value.__notes__[0]
    with (tmp_path / "a" / "trials.jsonl").open("a") as journal:
        journal.write('{"point": 0, "trial": 0, "outco')  # as after a power cut
    resumed = run_study(SMALL, out=tmp_path / "a", resume=True)
    assert len(inline) == len(set(inline)) == 12
    assert run_study(SMALL, out=tmp_path / "a", resume=True) == resumed
    assert len(inline) == 12
    assert rates(resumed.rows) == rates(run_study(SMALL, seed=7, out=tmp_path / "b").rows)


def test_resuming_adds_trials_or_sums_up_fewer(tmp_path, inline):
    two = run_study(SMALL, trials=2, out=tmp_path)
    assert run_study(SMALL, trials=5, out=tmp_path, resume=True).rows[0]["trials"] == 5
    assert run_study(SMALL, trials=2, out=tmp_path, resume=True) == two
    assert run_study(SMALL | {"trials": 6}, out=tmp_path, resume=True).rows[0]["trials"] == 6
    assert len(inline) == 4 * 6


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"resume": False}, "never overwritten.*--resume"),
        ({}, {"seed": 1}, "its seed is 0, not 1"),
        ({"seed": 1}, {}, "its seed is 0, not 1"),
        ({}, {"methods": ["zero_forcing"]}, "its methods is"),
        ({"settings": {"radius_m": 5}}, {}, "its radius_m is 100.0, not 5.0"),
        ({"sweep": {"power_dbm": [10, 0]}}, {}, "its sweep is"),
    ],
)
def test_another_study_leaves_the_folder_as_it_was(tmp_path, change, options, message):
    run_study(SMALL, out=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(InputError, match=message):
        run_study(SMALL | change, out=tmp_path, **{"resume": True} | options)
    assert contents(tmp_path) == before


def test_a_built_in_study_resumes_after_a_release_has_changed_it(tmp_path, monkeypatch):
    first = run_study("power", trials=1, methods=["zero_forcing"], out=tmp_path / "a")
    (tmp_path / "power.toml").write_text("[sweep]\npower_dbm = [1]")
    monkeypatch.setattr(built_in, "FOLDER", tmp_path)
    assert run_study("power", out=tmp_path / "a", resume=True) == first


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trials": 0}, "trials"),
        ({"workers": 0}, "workers must be from 1"),
        ({"methods": ["best"]}, "unknown method"),
        ({"workers": 2, "scheduler": "tcp://127.0.0.1:1"}, "not both"),
        ({"resume": True}, "--out"),
        ({"resume": True, "out": "typo"}, "no study to resume"),
    ],
)
def test_a_bad_option_leaves_nothing_behind(tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        run_study(SMALL, **options)
    assert not list(tmp_path.iterdir())


def test_each_study_gets_a_new_folder_and_keeps_others_out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first, second = (run_study(SMALL).folder for _ in range(2))
    assert first != second and first.parent == Path("runs")

    def intrude(*_):
        run_study(SMALL, out=first, resume=True)

    with pytest.raises(InputError, match="another process"):
        run_study(SMALL, out=first, resume=True, progress=intrude)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("trials.jsonl", '"point": 2', '"point": 9', "line 3, is damaged"),
        ("trials.jsonl", '"sum_rate": ', '"sum_rate": NaN, "x": ', "line 2, is damaged"),
        ("trials.jsonl", '"sum_rate"', '"sun_rate"', "line 2, is damaged"),
        ("trials.jsonl", '"format_version": 1', '"format_version": 2', "upgrade"),
        ("study.json", '"format_version": 1', '"format_version": 2', "upgrade"),
        ("study.json", '"options"', '"other"', "'options' is missing"),
        ("study.json", "{", "", "damaged"),
    ],
)
def test_a_damaged_folder_is_refused(tmp_path, name, old, new, message):
    run_study(SMALL, out=tmp_path)
    (tmp_path / name).write_text((tmp_path / name).read_text().replace(old, new, 1))
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        run_study(SMALL, out=tmp_path, resume=True)


def test_failed_trials_are_counted_and_all_failing_is_an_error(tmp_path, monkeypatch):
    draw = trial.draw_problem
    monkeypatch.setattr(trial, "draw_problem", lambda task: draw(task) if task.trial else 1 / 0)
    result = run_study(SMALL, out=tmp_path / "a")
    assert {(row["trials"], row["failed"]) for row in result.rows} == {(3, 1)}
    assert result.failures["zero_forcing: ZeroDivisionError: division by zero"] == 4
    assert run_study(SMALL, out=tmp_path / "a", resume=True) == result
    with pytest.raises(InputError, match=r"every trial failed.*ZeroDivisionError"):
        run_study(SMALL, trials=1, out=tmp_path / "b")


def test_a_folder_of_the_first_release_resumes_on_the_same_draws(tmp_path, inline):
    """It was interrupted after 5 of 8 trials. Never regenerate it."""
    folder = shutil.copytree(RELEASED, tmp_path / "old")
    resumed = run_study(folder / "mine.toml", out=folder, resume=True).rows
    assert len(inline) == 3
    afresh = run_study(folder / "mine.toml", seed=11, out=tmp_path / "new").rows
    old, new = ([row["mean_sum_rate"] for row in rows] for rows in (resumed, afresh))
    assert old == pytest.approx(new, rel=1e-6)
    assert len(read_csv(folder / "convergence.csv")) == 8
