"""10,000 exchanges with 5% faults, each pattern read by the VNA driver."""

import numpy as np

from tests.drivers.surface.rigs import ONE_BIT, emulated
from trtc_hw.devices import SweepSettings
from trtc_hw.drivers.surface import Wiring
from trtc_hw.drivers.vna import open_analyser
from trtc_hw.sim.faults import TRANSIENT_FAULTS
from trtc_hw.sim.server import serve_socket
from trtc_hw.sim.vnas import emulate_vna

EXCHANGES = 10_000
PLACES = 1 << np.arange(16)


def test_no_wrong_pattern_is_latched_and_none_is_paired_with_the_wrong_reading():
    def measure(parameter, frequencies_hz, power_dbm, bandwidth_hz):
        """A reading that spells out the pattern on the panel."""
        return np.full(len(frequencies_hz), rig.latched[-1] @ PLACES / 65536, complex)

    panel, small = Wiring(4, 4, ONE_BIT), {"max_payload": 64}
    with (
        emulated(
            "trtc", wiring=panel, device_options=small, rate=0.05, seed=3, late_s=0.012
        ) as rig,
        serve_socket(emulate_vna("pna", measure)) as port,
    ):
        surface = rig.open(timeout_s=0.008, retries=500)
        analyser = open_analyser(f"TCPIP::127.0.0.1::{port}::SOCKET")
        rig.cleanup.callback(analyser.close)
        analyser.configure(SweepSettings(("S21",), 1e9, 1e9))
        intended, requests = [np.zeros(16)], 0
        while requests < EXCHANGES:
            for _ in range(180):
                surface.hold(states := rig.pattern())
                assert round(analyser.read()[0, 0].real * 65536) == states @ PLACES
                intended.append(states)
            surface.upload(table := rig.table(16, 16))
            surface.play([5, 2], 1e-3)
            np.testing.assert_array_equal(rig.device.table, table.transpose(0, 2, 1))
            surface.make_safe()
            intended += [table[5, :, 0], np.zeros(16)]
            requests += 180 + (9 + 1 + 8) + 3 + 1

    # Each pattern was latched once, in order, and nothing else ever was.
    np.testing.assert_array_equal(rig.latched, intended)
    assert rig.link.replies >= EXCHANGES
    assert 0.04 < len(rig.link.injected) / rig.link.replies < 0.06
    assert {fault for _, fault in rig.link.injected} == set(TRANSIENT_FAULTS)
