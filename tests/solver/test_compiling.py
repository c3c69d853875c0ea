"""Kernels are kept on disk, and still run where they cannot be."""

import os
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import pytest
from numba.core import event
from numba.core.dispatcher import Dispatcher

from tests.solver.problems import random_problem
from trtc_hw import kernel_cache, solve
from trtc_hw.solver.compiling import REAL, kernel

COUNT_COMPILATIONS = """
from trtc_hw.solver.fast.newton import newton_steps
from trtc_hw.solver.fast.multistart import search
kernels = search, newton_steps
print([(len(each.stats.cache_hits), len(each.stats.cache_misses)) for each in kernels])
"""
SOLVE = """
from tests.solver.problems import random_problem
from trtc_hw import solve
from trtc_hw.solver.fast.newton import newton_steps
for problem in map(random_problem, range(10)):
    print(solve(problem).weights.tobytes().hex())
print(len(newton_steps.stats.cache_hits))
"""


def test_a_new_process_loads_the_kernels_from_disk():
    solve(random_problem(0))
    command, root = [sys.executable, "-c", COUNT_COMPILATIONS], Path(__file__).parents[2]
    output = subprocess.run(command, cwd=root, capture_output=True, text=True, check=True).stdout
    assert output.strip() == "[(1, 0), (1, 0)]"


def test_the_process_that_compiles_gets_the_same_bits_as_later_ones(tmp_path):
    command, root = [sys.executable, "-c", SOLVE], Path(__file__).parents[2]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    compiled, loaded = (
        subprocess.check_output(command, cwd=root, env=environment, text=True).split()
        for _ in range(2)
    )
    assert (compiled.pop(), loaded.pop()) == ("0", "1")
    assert compiled == loaded


def test_with_no_writable_cache_a_kernel_warns_and_runs(monkeypatch):
    def refuse(_):
        raise RuntimeError("cannot cache function: no locator available")

    monkeypatch.setattr(Dispatcher, "enable_caching", refuse)
    with pytest.warns(RuntimeWarning, match="NUMBA_CACHE_DIR"):
        double = kernel(REAL)(lambda value: 2 * value)
    assert double(4.0) == 8.0


def test_with_no_writable_cache_a_command_says_so_in_one_line(monkeypatch, capsys, recwarn):
    def refuse(_):
        raise RuntimeError("cannot cache function: no locator available")

    monkeypatch.setattr(Dispatcher, "enable_caching", refuse)
    monkeypatch.setattr(event, "_registered", defaultdict(list))
    monkeypatch.setattr(kernel_cache, "_uncached", [])
    kernel_cache.announce_compiling()
    for _ in range(2):
        kernel(REAL)(lambda value: 2 * value)
    (line,) = capsys.readouterr().err.splitlines()
    assert "NUMBA_CACHE_DIR" in line and "once" not in line
    assert not recwarn
