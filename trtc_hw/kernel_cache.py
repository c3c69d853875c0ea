"""Keep compiled kernels on disk."""

import sys
import time
import warnings
from collections.abc import Callable
from subprocess import Popen
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., object])

_NO_CACHE = (
    "numba can write to no cache folder, so every process compiles its kernels anew: "
    "set NUMBA_CACHE_DIR to a writable folder"
)
_uncached: list[object] = []  # the kernels that cannot be kept
_notice_due = False

POLL_S = 0.2
# precompile.py sets these. A job is named after the module or package whose kernels it compiles.
compilers: dict[str, Popen[bytes]] = {}  # the processes that this one started, by their jobs
only_job = ""  # in one of those processes, its job


def cached_njit(**options: bool | str) -> Callable[[Function], Function]:
    """A decorator that compiles a function at its first call, and keeps the result on disk.

    Write numba's `options` in the kernel's own file, since only an edit there renews the cache.
    """
    import numba  # late, since the command line imports this module

    def decorate(function: Function) -> Function:
        kernel = numba.njit(function, **options)
        keep_on_disk(kernel)
        return cast(Function, kernel)

    return decorate


def keep_on_disk(compiled: Any) -> None:
    """Turn on the cache of a `numba.njit` function, or warn that there can be none."""
    try:
        compiled.enable_caching()
    except RuntimeError:
        _uncached.append(compiled)
        warnings.warn(_NO_CACHE, RuntimeWarning, stacklevel=1)
        return
    load = compiled._cache.load_overload

    def load_when_ready(*signature: object) -> object:
        """Wait for a kernel that another process is compiling, and not compile it twice."""
        jobs = [job for job in compilers if compiled.py_func.__module__.startswith(job)]
        while (loaded := load(*signature)) is None:
            if not any(map(wait_a_moment_for, jobs)):
                return load(*signature)  # It may have come just before the job ended.
        return loaded

    compiled._cache.load_overload = load_when_ready


def is_another_jobs(function: Callable[..., object]) -> bool:
    """Whether this process only compiles, and `function` is not among its kernels."""
    return not function.__module__.startswith(only_job)


def wait_a_moment_for(job: str) -> bool:
    """Return False at once if the job has ended. Ctrl-C can end a short sleep on any platform."""
    if compilers[job].poll() is not None:
        return False
    _give_notice()
    time.sleep(POLL_S)
    return True


def announce_compiling() -> None:
    """Print one notice if a kernel is not in numba's cache, and has to be compiled or awaited."""
    from numba.core import event

    global _notice_due
    _notice_due = True
    warnings.filterwarnings("ignore", _NO_CACHE)  # The notice says it, once.

    class Announcer(event.Listener):  # type: ignore[misc]
        def on_start(self, _: object) -> None:
            _give_notice()

        def on_end(self, _: object) -> None:
            """numba requires this method."""

    event.register("numba:compile", Announcer())


def _give_notice() -> None:
    global _notice_due
    if _notice_due:
        _notice_due = False
        rest = "It is done once, and takes up to a minute"
        rest = f"It takes up to a minute; {_NO_CACHE}" if _uncached else rest
        print(f"Compiling for this computer. {rest}.", file=sys.stderr, flush=True)
