"""Kernels are compiled in other processes, which end with the one that started them."""

import os
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from filelock import FileLock

from trtc_hw import kernel_cache, precompile

ROOT = Path(__file__).parents[2]
TOY = """
from trtc_hw.kernel_cache import cached_njit

@cached_njit()
def double(value):
    return 2 * value
"""
UNUSED_KERNELS = """
from trtc_hw import precompile
from trtc_hw.air import kernels, lock_kernels
from trtc_hw.mapping.search import encoder_kernels, kernels as search_kernels
for _, job in precompile.JOBS.values():
    job()
for module in kernels, lock_kernels, encoder_kernels, search_kernels:
    for name, value in vars(module).items():
        if hasattr(value, "signatures") and not name.startswith("_"):
            print(name, len(value.signatures))
"""


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(kernel_cache, "compilers", {})
    yield
    precompile.stop_compiling()


@pytest.mark.parametrize("works", [True, False])
def test_a_kernel_is_awaited_or_else_compiled_here(works, empty_cache, tmp_path, monkeypatch):
    (tmp_path / "toy.py").write_text(TOY)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "toy", raising=False)
    from toy import double

    program = "import toy; toy.double(1.0); input()" if works else "raise SystemExit(1)"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    command = sys.executable, "-c", program
    kernel_cache.compilers["toy"] = subprocess.Popen(command, stdin=-1, env=environment)
    assert double(4.0) == 8.0
    assert (len(double.stats.cache_hits), len(double.stats.cache_misses)) == (works, not works)


def test_only_undone_jobs_start_and_they_end_when_their_input_closes(empty_cache):
    undone, *done = precompile.JOBS
    for job in done:
        precompile._receipt(job).touch()
    receipt = precompile._receipt(undone)
    with FileLock(receipt.with_name(f"{undone}.lock")):  # so that the job cannot finish
        precompile.start_compiling.__wrapped__()
        assert list(kernel_cache.compilers) == [undone]
        kernel_cache.compilers[undone].stdin.close()
        precompile.finish_compiling()
    assert kernel_cache.compilers[undone].returncode == precompile.ORPHANED
    assert not receipt.exists()


def test_a_program_that_embeds_python_is_not_started_again(empty_cache, monkeypatch):
    monkeypatch.setattr(sys, "executable", str(ROOT / "no-such-folder" / "LabVIEW.exe"))
    monkeypatch.setattr(precompile, "_start", lambda job: pytest.fail(f"{job} was started"))
    precompile.start_compiling.__wrapped__()
    assert kernel_cache.compilers == {}


def test_the_jobs_reach_every_kernel():
    lines = subprocess.check_output([sys.executable, "-c", UNUSED_KERNELS], cwd=ROOT, text=True)
    counts = dict(map(str.split, lines.splitlines()))
    assert len(counts) > 12
    assert [name for name, count in counts.items() if count == "0"] == []
