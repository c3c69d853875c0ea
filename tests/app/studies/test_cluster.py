"""A real Dask scheduler and two workers, each a process of its own, all on loopback."""

import socket
import subprocess
import sys
from contextlib import ExitStack

import pytest

from tests.app.studies.support import SMALL, rates, task, wait_until
from trtc_hw import DeviceError, InputError
from trtc_hw.app.studies import cluster, run_study

distributed = pytest.importorskip("distributed")

SCHEDULER = """
import asyncio, distributed
async def main():
    async with distributed.Scheduler(
        host="127.0.0.1", port=0, dashboard=False, dashboard_address="127.0.0.1:0"
    ) as scheduler:
        print(scheduler.address, flush=True)
        await scheduler.finished()
asyncio.run(main())
"""
WORKER = """
import asyncio, sys, distributed
async def main():
    async with distributed.Worker(
        sys.argv[1], host="127.0.0.1", nthreads=1, local_directory=sys.argv[2],
        dashboard=False, dashboard_address="127.0.0.1:0",
    ) as worker:
        print(worker.address, flush=True)
        await worker.finished()
asyncio.run(main())
"""


@pytest.fixture
def start(tmp_path):
    """Start a program, and return its process and its address. All are killed at the end."""
    with ExitStack() as stack:

        def started(program, *arguments):
            command = [sys.executable, "-c", program, *arguments, tmp_path]
            process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
            stack.callback(process.kill)
            address = process.stdout.readline().decode().strip()
            assert address.startswith("tcp://127.0.0.1:")
            return process, address

        yield started


def test_a_study_outlives_a_worker_but_not_the_scheduler(
    tmp_path, monkeypatch, inline, start, before_each_trial
):
    scheduler, address = start(SCHEDULER)
    before_each_trial(  # The first worker to reach trial 3 stays in it.
        "if (task.trial, task.point) == (3, 0) and not list(here.glob('*.held')): "
        "(here / f'{os.getpid()}.held').touch(); time.sleep(600)"
    )
    workers = [start(WORKER, address)[0] for _ in range(2)]
    killed = []

    def kill_the_held_worker(stage, done, total):
        if stage == "trials" and done == 24:
            wait_until(lambda: list(tmp_path.glob("*.held")))
            pid = int(next(tmp_path.glob("*.held")).stem)
            killed.extend(worker for worker in workers if worker.pid == pid)
            killed[0].kill()

    options = {"scheduler": address, "out": tmp_path / "dask"}
    remote = run_study(SMALL, trials=12, progress=kill_the_held_worker, **options)
    assert killed[0].wait() != 0 and not inline
    assert rates(remote.rows) == rates(run_study(SMALL, trials=12, out=tmp_path / "here").rows)

    with monkeypatch.context() as patch, pytest.raises(InputError, match=r"need trtc-hw 99\.0"):
        patch.setattr(cluster, "__version__", "99.0")
        run_study(SMALL, trials=13, resume=True, **options)

    def kill_the_scheduler(stage, done, total):
        if stage == "trials":
            scheduler.kill()

    monkeypatch.setattr(cluster, "CONNECT_TIMEOUT_S", 3)
    with pytest.raises(DeviceError, match="lost the Dask scheduler"):
        run_study(SMALL, trials=500, resume=True, progress=kill_the_scheduler, **options)
    assert (tmp_path / "dask" / "trials.jsonl").read_text().count("\n") > 1 + 48


def test_a_scheduler_that_does_not_answer_is_named(monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_TIMEOUT_S", 0.2)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(DeviceError, match=f"no Dask scheduler answers at {address}"):
            next(cluster.run_on_cluster(iter([]), task(), address))


def test_an_empty_address_and_a_missing_dask_are_refused(monkeypatch):
    with pytest.raises(InputError, match="tcp://HOST:PORT"):
        next(cluster.run_on_cluster(iter([]), task(), ""))
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"trtc-hw\[dask\]"):
        next(cluster.run_on_cluster(iter([]), task(), "tcp://127.0.0.1:1"))
