"""With two slots, a preamble looks alike at every frequency, but only odd harmonics decode."""

import numpy as np

from trtc_hw.air import AirFormat, Reception, packet_labels, split_file
from trtc_hw.mapping import CONSTELLATIONS


def test_every_capture_of_a_two_slot_packet_is_decoded():
    points, rng = CONSTELLATIONS["qpsk"], np.random.default_rng(0)
    air = AirFormat(group=1, points=points, packet_bytes=20, packet_symbols=128, slot_s=1, slots=2)
    (packet,) = split_file(b"", air)[:1]
    loop = np.repeat(np.outer(points[packet_labels(packet, air)], [1, -1]).ravel(), 30)
    reception = Reception(air)
    for start in rng.integers(loop.size, size=60):
        samples = np.tile(np.roll(loop, start), 2)
        reception.listen(samples + 0.4 * rng.normal(size=2 * samples.size).view(complex), 30)
    assert (reception.failed, reception.decoded >= 60) == (0, True)
