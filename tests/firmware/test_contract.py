"""The suites that the Python emulator passes, on the sanitized core and on the AVR binary."""

import numpy as np
import pytest

from tests.drivers.surface.conformance import Conformance, RawHost
from tests.drivers.surface.contract import SurfaceContract, TableContract
from tests.drivers.surface.rigs import AWKWARD, rig_around
from tests.firmware.boards import host_core, mega


@pytest.fixture(params=[host_core, mega])
def host(request):
    latched = []
    with request.param(12, latched.append) as board:
        yield RawHost(board, latched)


@pytest.fixture(params=["core/socket", "core/pty", "mega/socket"])
def rig(request):
    name, wire = request.param.split("/")
    latched, patient = [], {"timeout_s": 10}
    with (
        {"core": host_core, "mega": mega}[name](AWKWARD.line_count, latched.append) as board,
        rig_around("trtc", AWKWARD, board, latched, wire=wire, options=patient) as made,
    ):
        yield made


class TestSurface(SurfaceContract, TableContract):
    def test_faults_on_the_wire_latch_each_pattern_once_and_no_other(self, rig):
        surface, patterns = (
            rig.open(timeout_s=0.02, retries=500),
            [rig.pattern() for _ in range(60)],
        )
        rig.link.rate = 0.2
        for states in patterns:
            surface.hold(states)
        np.testing.assert_array_equal(rig.latched[1:], rig.wiring.bits(patterns))
        table = rig.table(8, 16)
        since = self.start_playing(rig, surface, table, range(8))
        rig.let_slots_pass(128)
        rig.assert_played(since, table, range(8))
        assert len(rig.link.injected) >= 8


class TestProtocol(Conformance):
    pass
