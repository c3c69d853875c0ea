import os

import pytest

from trtc_hw.app.studies import plots, running
from trtc_hw.app.studies.trial import run_trial


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr(plots, "render", lambda *_: (b"png", b"pdf", b"svg"))


@pytest.fixture
def inline(monkeypatch, no_plots):
    """Run trials in this process, last first. The list holds each (point, trial) that ran."""
    ran = []

    def run_here(tasks, sample, count):
        for task in reversed(list(tasks)):
            ran.append((task.point, task.trial))
            yield task, run_trial(task)

    monkeypatch.setattr(running, "run_on_processes", run_here)
    return ran


@pytest.fixture
def before_each_trial(tmp_path, monkeypatch):
    """Have every process started from here run a line of code as it draws a trial's channels."""

    def install(line):
        folder = tmp_path / "site"
        folder.mkdir()
        (folder / "sitecustomize.py").write_text(
            "import os, pathlib, time\n"
            "from trtc_hw.app.studies import trial\n"
            f"here, draw = pathlib.Path({str(tmp_path)!r}), trial.draw_problem\n"
            "def drawing(task):\n"
            f"    {line}\n"
            "    return draw(task)\n"
            "trial.draw_problem = drawing\n"
        )
        monkeypatch.syspath_prepend(folder)
        monkeypatch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)

    return install
