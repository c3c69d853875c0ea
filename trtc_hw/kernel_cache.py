"""Keeping the solver's and the mapper's compiled kernels on disk."""

import warnings
from typing import Any

_NO_CACHE = (
    "numba can write to no cache folder, so every process compiles its kernels anew: "
    "set NUMBA_CACHE_DIR to a writable folder"
)


def keep_on_disk(compiled: Any) -> None:
    """Turn on the cache of a `numba.njit` function, or warn that there can be none."""
    try:
        compiled.enable_caching()
    except RuntimeError:
        warnings.warn(_NO_CACHE, RuntimeWarning, stacklevel=1)
