"""The suites that the Python emulator passes, on the sanitized core and on the AVR binary."""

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
    pass


class TestProtocol(Conformance):
    pass
