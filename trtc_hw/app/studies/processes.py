"""Trials on local processes.

Each worker is a fresh interpreter, on every platform. Unlike a multiprocessing pool, it does not
run the caller's script again, its thread limits leave the caller's environment alone, it can be
stopped in mid-trial, and its death costs only the trial that it held.
"""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from queue import Empty, SimpleQueue
from threading import Thread

from trtc_hw.app.studies.trial import Finished, Outcome, Task, failure
from trtc_hw.errors import TrtcError

ONE_THREAD = {
    f"{library}_THREADS": "1"
    for library in ("OMP_NUM", "OPENBLAS_NUM", "MKL_NUM", "VECLIB_MAXIMUM", "RAYON_NUM")
}
# Ctrl-C reaches every process of the terminal. Only the study's main process acts on it.
_PROGRAM = (
    "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN); "
    "from trtc_hw.app.studies.worker import serve; serve()"
)
POLL_S = 0.2  # On Windows, Ctrl-C cannot interrupt a wait.
_Replies = SimpleQueue[tuple["_Worker", str]]


class _Worker:
    def __init__(self, replies: _Replies) -> None:
        self.task: Task | None = None
        self.second_try = False
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _PROGRAM],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | ONE_THREAD | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        )
        Thread(target=self._listen, args=(replies,), daemon=True).start()

    def _listen(self, replies: _Replies) -> None:
        assert self._process.stdout
        with self._process.stdout as lines:
            for line in lines:
                if line.endswith("\n"):
                    replies.put((self, line))
        replies.put((self, ""))

    def send(self, task: Task | None, command: str = "run", *, again: bool = False) -> None:
        self.task, self.second_try = task, again
        if task is not None:
            assert self._process.stdin
            fields = vars(task) | {"settings": task.settings.model_dump()}
            with suppress(OSError):  # If the worker has died, `_listen` reports it.
                print(json.dumps([command, fields]), file=self._process.stdin, flush=True)

    def stop(self) -> int:
        assert self._process.stdin
        self._process.kill()
        with suppress(OSError):
            self._process.stdin.close()
        return self._process.wait()


def run_on_processes(tasks: Iterator[Task], sample: Task, count: int) -> Finished:
    """Yield trials as they finish. Closing the generator ends the workers at once."""
    replies: _Replies = SimpleQueue()
    workers: list[_Worker] = []
    try:
        workers.extend(_Worker(replies) for _ in range(count))
        _warm_up(workers, sample, replies)
        for worker in workers:
            worker.send(next(tasks, None))
        while any(worker.task for worker in workers):
            worker, reply = _next_reply(replies)
            task = worker.task
            if task is None:
                continue
            if reply:
                outcomes = [Outcome(**fields) for fields in json.loads(reply)]
            else:
                dead, worker = worker, _Worker(replies)
                workers[workers.index(dead)] = worker
                status = dead.stop()
                if not dead.second_try:
                    worker.send(task, again=True)
                    continue
                outcomes = failure(task, f"its worker died twice (status {status}); out of memory?")
            worker.send(next(tasks, None))
            yield task, outcomes
    finally:
        for worker in workers:
            worker.stop()


def _warm_up(workers: list[_Worker], sample: Task, replies: _Replies) -> None:
    """Give each method to one worker, so that a first run compiles each kernel only once."""
    methods = tuple(sorted(sample.methods))  # `fast`, the slowest to compile, comes first.
    chosen = workers[: len(methods)]
    for index, worker in enumerate(chosen):
        share = replace(sample, methods=methods[index :: len(chosen)])
        worker.send(share, "warm up" if index else "warm up and announce")
    for _ in chosen:
        worker, reply = _next_reply(replies)
        if not reply:
            raise TrtcError(f"a worker process ended as it started, with status {worker.stop()}")


def _next_reply(replies: _Replies) -> tuple[_Worker, str]:
    while True:
        with suppress(Empty):
            return replies.get(timeout=POLL_S)
