"""Compile the kernels side by side, in other processes, while this one reads the bench.

numba compiles one function at a time in a process, so threads would not help. The jobs run in
fresh interpreters, which do not run the caller's script again, and leave their kernels in numba's
cache. If a job fails, its kernels are compiled at their first use, as they are without this module.
"""

import atexit
import os
import subprocess
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from threading import Thread

import numpy as np

from trtc_hw import kernel_cache

_PROGRAM = "import sys; from trtc_hw.precompile import run_jobs; run_jobs(sys.argv[1:])"
ORPHANED = 75  # the exit status of a job whose parent has ended


def _import_solver() -> None:
    import_module("trtc_hw.solver.fast")


def _map_a_little() -> None:
    from trtc_hw import Cell, Problem, make_modulator, map_static, map_weights

    problem = Problem([[1, 1j, -1], [1, 1, 1j]], groups=[0, 0], power_w=1, noise_w=0.1)
    weights = np.ones((3, 1))
    make_modulator(problem, weights, slots=4)
    map_weights(problem, weights, Cell.ideal(), slots=4)
    map_static(problem, Cell.ideal())


def _receive_a_packet() -> None:
    from trtc_hw.air import AirFormat, find_packets, packet_labels, split_file
    from trtc_hw.mapping import CONSTELLATIONS

    points = CONSTELLATIONS["qpsk"]
    air = AirFormat(group=0, points=points, packet_bytes=24, packet_symbols=256, slot_s=1, slots=4)
    symbols = np.tile(points[packet_labels(split_file(b"", air)[0], air)], 2)
    samples = np.outer(symbols, np.exp(2j * np.pi * np.arange(16) / 16)).ravel()
    samples += np.random.default_rng(0).normal(scale=0.3, size=2 * samples.size).view(complex)
    list(find_packets(samples, 4, air))


# By the module or package that holds the kernels: their source files, and what compiles them.
# With two processes, the first has the slowest job and then the one that is needed last.
JOBS: dict[str, tuple[str, Callable[[], None]]] = {
    "trtc_hw.solver.fast.multistart": ("solver/**/*.py", _import_solver),
    "trtc_hw.solver.fast.newton": ("solver/**/*.py", _import_solver),
    "trtc_hw.air": ("air/*kernels.py", _receive_a_packet),
    "trtc_hw.mapping": ("mapping/search/*kernels.py", _map_a_little),
}


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def start_compiling() -> None:
    """Start the jobs that this computer has not yet done, and return at once."""
    # A program that embeds Python, such as LabVIEW, gives its own name as the executable.
    if not Path(sys.executable or "").name.lower().startswith("python"):
        return
    atexit.register(stop_compiling)
    with suppress(OSError, RuntimeError):  # numba raises the second if it can keep no cache
        undone = [job for job in JOBS if not _receipt(job).exists()]
        # Two at least, since a process imports the solver only once, and so does one of its jobs.
        count = min(len(undone), max(2, usable_cores()))
        for jobs in (undone[first::count] for first in range(count)):
            kernel_cache.compilers.update(dict.fromkeys(jobs, _start(jobs)))


def finish_compiling() -> None:
    """Wait for the jobs, so that no later command has to compile."""
    for job in kernel_cache.compilers:
        while kernel_cache.wait_a_moment_for(job):
            pass


def stop_compiling() -> None:
    while kernel_cache.compilers:
        _, process = kernel_cache.compilers.popitem()
        with process:  # closes its input, and waits for it
            process.kill()


def _start(jobs: list[str]) -> "subprocess.Popen[bytes]":
    return subprocess.Popen(
        [sys.executable, "-P", "-c", _PROGRAM, *jobs],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
    )


def run_jobs(jobs: list[str]) -> None:
    Thread(target=_exit_with_the_parent, daemon=True).start()
    for job in jobs:
        _run_job(job)


def _run_job(job: str) -> None:
    from filelock import FileLock

    kernel_cache.only_job = job
    receipt = _receipt(job)
    with FileLock(receipt.with_name(f"{job}.lock")):  # Another program may be doing the same job.
        if not receipt.exists():
            JOBS[job][1]()
            for outdated in receipt.parent.glob(f"{job}-*.compiled"):
                outdated.unlink()
            receipt.touch()


def _exit_with_the_parent() -> None:
    """The input closes however the parent ends, even if it is killed."""
    # On Windows, a read that waits would hold up the loading of compiled libraries.
    if sys.platform == "win32":
        import _winapi
        import msvcrt
        import time

        with suppress(OSError):
            while _winapi.PeekNamedPipe(msvcrt.get_osfhandle(0)):
                time.sleep(kernel_cache.POLL_S)
    else:
        os.read(0, 1)
    os._exit(ORPHANED)


def _receipt(job: str) -> Path:
    """The empty file, in numba's cache, that says that a job was done for these sources."""
    import numba  # late, since the command line imports this module
    from numba.core.caching import FunctionCache

    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.glob(JOBS[job][0]))]
    checksum = zlib.crc32(b"".join([*sources, f"{sys.version} {numba.__version__}".encode()]))
    return Path(FunctionCache(run_jobs).cache_path) / f"{job}-{checksum:08x}.compiled"
