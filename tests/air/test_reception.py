"""Which file is kept when a recording runs from one transfer into the next."""

import numpy as np
import pytest

from tests.air.waves import air_format, sampled, slot_values
from trtc_hw.air import Reception, split_file

AIR = air_format(slots=4)
TWO_PACKETS, TWO_OTHERS, THREE_PACKETS = b"a" * 90, b"b" * 90, b"c" * 140


def reception_of(packets):
    rng, reception = np.random.default_rng(0), Reception(AIR)
    values = slot_values([*packets, packets[-1]], AIR, rng)
    reception.listen(sampled(values, AIR, rng, start=0, loops=1), 50e3)
    assert reception.decoded >= len(packets)
    return reception


@pytest.mark.parametrize("later", [TWO_OTHERS, THREE_PACKETS], ids=["as long", "longer"])
def test_a_whole_file_outlasts_the_packets_of_the_next_transfer(later):
    packets = split_file(TWO_PACKETS, AIR) + split_file(later, AIR)[:1]
    assert reception_of(packets).content == TWO_PACKETS


def test_an_unfinished_file_gives_way_to_the_next_transfer():
    packets = split_file(THREE_PACKETS, AIR)[1:] + split_file(TWO_PACKETS, AIR)
    assert reception_of(packets).content == TWO_PACKETS


def test_a_next_transfer_of_the_same_length_is_told_by_a_packet_that_differs():
    old, new = split_file(THREE_PACKETS, AIR), split_file(b"d" * 140, AIR)
    assert reception_of([old[0], old[1], new[0]]).missing == [1, 2]
