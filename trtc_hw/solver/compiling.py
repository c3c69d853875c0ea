"""How the numba kernels are compiled and cached."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from trtc_hw.kernel_cache import is_another_jobs, keep_on_disk

Function = TypeVar("Function", bound=Callable[..., Any])

INTEGER, REAL = numba.int64, numba.float64
# Read-only types accept writable arrays too, so each kernel is compiled once.
INTEGERS = numba.types.Array(INTEGER, 1, "C", readonly=True)
REALS = numba.types.Array(REAL, 1, "C", readonly=True)
MATRIX = numba.types.Array(numba.complex128, 2, "C", readonly=True)

# Only fused multiply-adds are allowed, so NaN and infinity keep their meaning.
_OPTIONS = {
    "fastmath": {"contract"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
# Without inlining, the process that compiles a kernel calls one copy of a function, and those that
# load the kernel from disk call another. The two copies round differently.
_INNER_OPTIONS = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True}


def inner(function: Function) -> Function:
    """Compile a function that only kernels call. It cannot allocate, and counts no references."""
    return cast(Function, numba.njit(function, _nrt=False, **_INNER_OPTIONS))


def allocating(function: Function) -> Function:
    """Compile a function that only kernels call, and that may allocate."""
    return cast(Function, numba.njit(function, **_INNER_OPTIONS))


def kernel(*arguments: Any) -> Callable[[Function], Function]:
    """Compile a function that Python calls, for these argument types only, and keep it on disk.

    numba checks only the kernel's own file for changes, but compiles its callees into it. A
    checksum of the whole package in the kernel's name keeps stale code from being loaded.
    """
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))

    def compile_now(function: Function) -> Function:
        if is_another_jobs(function):
            return function
        function.__qualname__ += f"_{zlib.crc32(sources):08x}"
        compiled = numba.njit(function, nogil=True, **_OPTIONS)
        keep_on_disk(compiled)
        compiled.compile(arguments)
        compiled.disable_compile()
        return cast(Function, compiled)

    return compile_now
