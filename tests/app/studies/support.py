import csv
import sys
import time

import pytest

from trtc_hw.app.studies.schema import Settings
from trtc_hw.app.studies.trial import Task

# Closed forms only, so that no kernel is compiled.
SMALL = {
    "methods": ["matched_filter", "zero_forcing"],
    "trials": 3,
    "sweep": {"power_dbm": [0, 10]},
    "series": {"elements": [4, 9]},
}
COMMAND = [
    sys.executable,
    "-c",
    "import typer; from trtc_hw.app.cli.study import study; typer.run(study)",
]


def task(methods=("matched_filter",), trial=0, seed=0, keep_history=False, **settings):
    return Task(0, trial, seed, Settings(**settings), methods, keep_history)


def rates(rows):
    """The rows without their times, which alone may differ between runs."""
    return [{key: value for key, value in row.items() if "cpu_s" not in key} for row in rows]


def read_csv(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def wait_until(condition, timeout_s=120):
    deadline_s = time.monotonic() + timeout_s
    while not condition():
        if time.monotonic() > deadline_s:
            pytest.fail("gave up waiting")
        time.sleep(0.02)
