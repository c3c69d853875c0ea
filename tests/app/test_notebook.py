"""Results and progress as a notebook shows them. The example runs in IPython's own shell."""

import json
import re
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from IPython.core.displaypub import CapturingDisplayPublisher
from IPython.core.interactiveshell import InteractiveShell
from traitlets.config import Config

from tests.app.benches import ROOT
from trtc_hw import InputError, Problem, app, make_modulator, map_weights, solve
from trtc_hw.app.bench.experiment import User

CELLS = json.loads((ROOT / "examples" / "first_steps.ipynb").read_text(encoding="utf-8"))["cells"]
CODE = ["".join(cell["source"]) for cell in CELLS if cell["cell_type"] == "code"]


@pytest.fixture
def shell(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    shell = InteractiveShell.instance(config=Config(HistoryManager={"enabled": False}))
    shell.display_pub, shell.kernel = CapturingDisplayPublisher(), object()
    yield shell
    shell.restore_sys_module_state()
    InteractiveShell.clear_instance()


def run(shell, code):
    """The cell's value, and what it displayed on the way."""
    shell.display_pub.outputs.clear()
    done = shell.run_cell(code, store_history=True)
    done.raise_error()
    return done.result, list(shell.display_pub.outputs)


def words(value):
    """The text of a value's rich form, which must be well formed."""
    return " ".join(ElementTree.fromstring(value._repr_html_()).itertext())


def test_the_example_runs_shows_progress_and_can_be_run_again(shell, tmp_path):
    assert not any(cell.get("outputs") for cell in CELLS)
    values = [run(shell, code)[0] for code in CODE]
    checkup, calibrated, measured, codes, transfer, scan = values
    for value in values:
        assert 2 < len(repr(value).splitlines()) < 25
    for value in checkup, calibrated, measured, transfer, scan:
        assert "SIMULATED" in repr(value) and "SIMULATED" in words(value)
    for form in repr, words:
        assert f"{measured.carried_rate:.2f} bit/s/Hz" in form(measured)
        assert f"{measured.carried_rate / measured.ideal_rate:.0%} of the ideal" in form(measured)
        assert "64 x 36 x 8" in form(codes)
        assert "2 of 2 files arrived whole" in form(transfer)
        assert f"{app.summarise_scan(scan)['cuts'][0]['beamwidth_deg']:.1f}" in form(scan)

    stored = (tmp_path / "runs" / "cal" / "result.npz").read_bytes()
    _, (first, *updates) = run(shell, CODE[1])
    assert (tmp_path / "runs" / "cal" / "result.npz").read_bytes() == stored
    assert app.load_result("runs/cal-2").calibration is not None
    assert not first["update"] and all(each["update"] for each in updates)
    assert re.fullmatch(r"calibrate (\d+)/\1", updates[-1]["data"]["text/plain"])
    with pytest.raises(InputError, match=r"never overwritten.*app.unused_path\('runs.+cal'\)"):
        run(shell, "app.calibrate(bench, 'runs/cal')")
    del shell.kernel  # as in a terminal
    assert run(shell, CODE[1])[1] == []
    run(shell, "simulator.close()")


def test_results_of_any_size_are_short_and_names_stay_text():
    rng = np.random.default_rng(0)
    problem = Problem(rng.normal(size=(40, 64)), np.arange(40) % 2, 1, 1)
    solution = solve(problem, "matched_filter")
    result = app.solve_weights(app.from_problem(problem), method="matched_filter")
    users = User(name="<b>&\x1b[2J"), *result.experiment.users[1:]
    result = replace(result, experiment=result.experiment.model_copy(update={"users": users}))
    assert "<b>&" in words(result) and "\x1b" not in repr(result)
    assert "and 24 more" in repr(result) and len(repr(result).splitlines()) < 30
    assert f"sum_rate: {solution.sum_rate:.4g}" in repr(solution)
    small = Problem(problem.channels[:1, :4], [0], 1, 1)
    weights = np.ones((4, 1))
    others = map_weights(small, weights), make_modulator(small, weights), app.from_problem(small)
    for value in problem, solution, result.beams, *others:
        assert len(repr(value)) < 500 and type(value).__name__ in words(value)
