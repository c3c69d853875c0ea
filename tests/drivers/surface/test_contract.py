"""The contract, for each driver over a socket and a pty, and on a real device if one is given."""

import json
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest

from tests.drivers.surface.contract import SurfaceContract, TableContract
from tests.drivers.surface.rigs import ECHOING, ONE_BIT, Rig, emulated
from trtc_hw.cell import Cell
from trtc_hw.drivers.surface import LineProtocol, Wiring

BIT_STRING = {"command": "P={pattern}", "encoding": "bits", "terminator": ";", "identify": "ID?"}
DEVICES = {
    "trtc": ("trtc", {"device_options": {"table_bytes": 4000, "max_payload": 64}}),
    "opensourceris": ("opensourceris", {}),
    "opensourceris-running": ("opensourceris", {"device_options": {"banner_on_connect": False}}),
    "line": ("line", {}),
    "line-bits": ("line", {"line": BIT_STRING}),
    "line-echo": ("line", {"line": ECHOING}),
}


def pytest_generate_tests(metafunc):
    names = ["trtc"] if metafunc.cls is TestTables else DEVICES
    rigs = [f"{name}/{wire}" for name in names for wire in ("socket", "pty")]
    option = metafunc.config.getoption
    if option("--surface-port") and (
        metafunc.cls is TestAll or option("--surface-driver") == "trtc"
    ):
        rigs.append("real")
    metafunc.parametrize("rig", rigs, indirect=True)


@contextmanager
def real_device(option):
    wired = json.loads(option("--surface-wiring"))
    bias = wired.pop("bias", None)
    cell = ONE_BIT if bias is None else Cell(np.arange(len(bias)), bias)
    wiring = Wiring(option("--surface-rows"), option("--surface-columns"), cell, **wired)
    driver, options = option("--surface-driver"), {"baud": option("--surface-baud")}
    if driver == "line":
        options["line"] = LineProtocol(**json.loads(option("--surface-line")))
    with ExitStack() as cleanup:
        rig = Rig(driver, option("--surface-port"), wiring, options, cleanup)
        yield rig
        cleanup.close()
        rig.open().make_safe()


@pytest.fixture
def rig(request):
    if request.param == "real":
        making = real_device(request.config.getoption)
    else:
        name, wire = request.param.split("/")
        driver, options = DEVICES[name]
        making = emulated(driver, wire=wire, **options)
    with making as made:
        yield made


class TestAll(SurfaceContract):
    pass


class TestTables(TableContract):
    pass
