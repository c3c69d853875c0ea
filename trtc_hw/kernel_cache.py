"""Keep compiled kernels on disk."""

import sys
import warnings
from collections.abc import Callable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., object])

_NO_CACHE = (
    "numba can write to no cache folder, so every process compiles its kernels anew: "
    "set NUMBA_CACHE_DIR to a writable folder"
)
_uncached: list[object] = []  # the kernels that cannot be kept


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


def announce_compiling() -> None:
    """Print one notice if a kernel is not in numba's cache and has to be compiled."""
    from numba.core import event

    warnings.filterwarnings("ignore", _NO_CACHE)  # The notice says it, once.

    class Announcer(event.Listener):  # type: ignore[misc]
        said = False

        def on_start(self, _: object) -> None:
            if not self.said:
                self.said = True
                rest = "It is done once, and takes up to a minute"
                rest = f"It takes up to a minute; {_NO_CACHE}" if _uncached else rest
                print(f"Compiling for this computer. {rest}.", file=sys.stderr, flush=True)

        def on_end(self, _: object) -> None:
            """numba requires this method."""

    event.register("numba:compile", Announcer())
