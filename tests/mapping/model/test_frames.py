from dataclasses import replace

import numpy as np
import pytest

from trtc_hw import InputError
from trtc_hw.devices import SurfaceCapabilities
from trtc_hw.mapping import CONSTELLATIONS, check_table_size

CONTROLLER = SurfaceCapabilities("board", table_patterns=256, max_frames=16, max_slots=32)


@pytest.mark.parametrize("name", CONSTELLATIONS)
def test_constellations_have_unit_power_and_gray_labels(name):
    points = CONSTELLATIONS[name]
    assert np.mean(np.abs(points) ** 2) == pytest.approx(1)
    distances = np.abs(points[:, None] - points) + 9 * np.eye(points.size)
    first, second = np.nonzero(np.isclose(distances, distances.min(axis=1, keepdims=True)))
    assert len(first) >= points.size
    assert np.all(np.bitwise_count(first ^ second) == 1)


def test_a_table_that_just_fits():
    assert check_table_size(256, 2, 16, "qpsk", CONTROLLER) == 16


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((16, 5, 16, "16qam"), "1,048,576 frames.*fewer groups"),
        ((16, np.int64(256), 16, "16qam"), r"about 10\^308 frames"),
        ((1024, 4, 16, "16qam"), "1,073,741,824 entries.*fewer slots"),
        ((16, 3, 4, "qpsk", CONTROLLER), "64 frames, but board holds at most 16"),
        ((16, 2, 32, "qpsk", CONTROLLER), "512 patterns, but board holds at most 256"),
        ((16, 1, 64, "bpsk", CONTROLLER), "at most 32: use fewer slots"),
        ((16, 1, 8, "bpsk", replace(CONTROLLER, table_patterns=0)), "static mapping"),
        ((16, 1, 8, "1024qam"), "choose from bpsk"),
        ((16, 2, 8, "qpsk", replace(CONTROLLER, max_sequence=8)), "16 symbols in a sequence"),
        ((16, 2, 4, ["8psk", "qpsk"], CONTROLLER), "8 x 4 8psk,qpsk frames.*32 frames"),
        ((16, 5, 4, "auto", CONTROLLER), "32 frames"),
        ((16, 3, 8, "qpsk,bpsk"), "2 names, but there are 3 groups"),
        ((16, 2, 8, ["qpsk", "auto"]), "auto for all groups at once"),
        ((16, 1, 8, 16), "unknown constellation 16"),
        ((16, 1, 8.0, "bpsk"), "whole number"),
        ((16, 1, 257, "bpsk"), "from 2 to 256"),
    ],
)
def test_refusals_give_the_size_and_what_to_reduce(arguments, message):
    with pytest.raises(InputError, match=message):
        check_table_size(*arguments)
