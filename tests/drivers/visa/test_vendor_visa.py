"""The driver through PyVISA's binding for vendors' libraries, with a stand-in for the library."""

import ctypes
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.drivers.vna.rigs import SWEEP, emulated
from trtc_hw.errors import DeviceError
from trtc_hw.sim.faults import Fault


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    if sys.platform != "linux" or not shutil.which("gcc"):
        pytest.skip("the stand-in for a VISA library needs Linux and gcc")
    built = tmp_path_factory.mktemp("visa") / "libvisa.so"
    source = Path(__file__).with_name("stand_in_visa.c")
    subprocess.run(["gcc", "-shared", "-fPIC", source, "-o", built], check=True, timeout=120)
    return str(built)


def under_an_alias(rig, library, kind):
    rig.resource = f"{kind}-{rig.resource.split('::')[2]}"
    rig.options = {"visa_library": library}


@pytest.mark.parametrize("model", ["pna", "copper_mountain"])
@pytest.mark.parametrize(
    ("kind", "counter"), [("socket", "nodelay_requests"), ("instr", "device_clears")]
)
def test_it_reads_split_replies_and_turns_rf_off(library, model, kind, counter):
    calls = ctypes.c_int.in_dll(ctypes.CDLL(library), counter)
    calls.value = 0
    with emulated(model, rate=1, faults=[Fault.SPLIT], seed=4) as rig:
        under_an_alias(rig, library, kind)
        analyser = rig.ready(SWEEP, retries=0)
        for _ in range(40):
            rig.assert_reads(analyser, SWEEP)
        assert analyser.rf_off() and not rig.device.sweeper.rf_on
    assert calls.value == 1


@pytest.mark.parametrize("fault", [Fault.LATE, Fault.HANG_UP])
def test_it_recovers_from_the_library_s_errors(library, fault):
    with emulated("pna", late_s=0.2) as rig:
        under_an_alias(rig, library, "socket")
        analyser = rig.ready(timeout_s=0.1, retries=30)
        rig.link.strike(fault, after=1)
        rig.assert_reads(analyser)
        rig.assert_reads(analyser)
        assert rig.link.injected


def test_an_unknown_alias_is_a_device_fault(library):
    with emulated("pna") as rig:
        rig.resource = "instrument"
        with pytest.raises(DeviceError, match=r"VNA at instrument: cannot connect .*RSRC_NFOUND"):
            rig.open(visa_library=library)
