"""The far field, against closed forms."""

import numpy as np
import pytest

from trtc_hw.beam import far_field
from trtc_hw.errors import InputError
from trtc_hw.geometry import element_positions_m

HZ = 299_792_458.0  # a wavelength of 1 m


def dirichlet(count, phase):
    return count * np.sinc(count * phase / (2 * np.pi)) / np.sinc(phase / (2 * np.pi))


def test_a_phased_grid_has_the_textbook_array_factor():
    elements_m = element_positions_m(24, 32, 0.4)
    # Cells to the right, and those above, lag: so the beam goes right and up.
    aperture = np.exp(-2j * np.pi * (0.5 * elements_m[:, 0] + 0.2 * elements_m[:, 1]))
    azimuth, elevation = np.linspace(-80, 80, 41), np.linspace(-50, 50, 21)[:, None]
    right = np.sin(np.radians(azimuth)) * np.cos(np.radians(elevation))
    up = np.sin(np.radians(elevation))
    expected = dirichlet(32, 0.8 * np.pi * (right - 0.5)) * dirichlet(24, 0.8 * np.pi * (up - 0.2))
    fields = far_field([aperture, 2j * aperture], elements_m, HZ, azimuth, elevation)
    np.testing.assert_allclose(fields, [expected, 2j * expected], atol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((np.ones(3), np.zeros((4, 3)), HZ, 0), "shapes"),
        ((np.ones(4), np.zeros((4, 3)), 0, 0), "frequency_hz"),
        ((np.ones(4), np.zeros((4, 3)), HZ, [0, 1], [0, 1, 2]), "does not match"),
        ((np.ones(4), np.zeros((4, 3)), HZ, np.nan), "NaN"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(InputError, match=cause):
        far_field(*arguments)
