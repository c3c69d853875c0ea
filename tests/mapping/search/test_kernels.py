"""Kernels still run where they cannot be kept on disk."""

import pytest
from numba.core.dispatcher import Dispatcher

from trtc_hw.mapping.search.kernels import compiled


def test_with_no_writable_cache_a_kernel_warns_and_runs(monkeypatch):
    def refuse(_):
        raise RuntimeError("cannot cache function: no locator available")

    monkeypatch.setattr(Dispatcher, "enable_caching", refuse)
    with pytest.warns(RuntimeWarning, match="NUMBA_CACHE_DIR"):
        double = compiled(lambda value: 2 * value)
    assert double(4.0) == 8.0
