import itertools

import numpy as np
import pytest

from tests.mapping.scenes import CELLS, integrated_harmonic
from trtc_hw import Cell, InputError
from trtc_hw.mapping import harmonic, peak_harmonic, spectrum
from trtc_hw.sim.channels import complex_normal


@pytest.mark.parametrize("order", [-5, -1, 1, 2, 7, 9])
def test_harmonic_is_the_fourier_integral(order):
    values = complex_normal(np.random.default_rng(0), 3, 2, 7)
    assert harmonic(values, order) == pytest.approx(integrated_harmonic(values, order), abs=1e-12)


def test_order_zero_is_the_mean():
    assert harmonic([1, 2, 6j], 0) == pytest.approx(1 + 2j)


@pytest.mark.parametrize("slots", [4, 16, 256])
def test_peaks_of_ideal_cells(slots):
    assert peak_harmonic(Cell.ideal(1), slots) == pytest.approx(2 / np.pi)
    assert peak_harmonic(Cell.ideal(2), slots) == pytest.approx(2 * np.sqrt(2) / np.pi)


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("slots", [2, 3, 6, 7])
def test_peak_equals_exhaustive_search(cell, slots):
    waveforms = np.array(list(itertools.product(cell.transmission, repeat=slots)))
    assert peak_harmonic(cell, slots) == pytest.approx(np.abs(integrated_harmonic(waveforms)).max())


def test_spectrum_of_a_square_wave_a_staircase_and_silence():
    result = spectrum([[[1, 1, -1, -1]], [[1, 1j, -1, -1j]], [[0, 0, 0, 0]]])
    assert result.orders.tolist() == list(range(-5, 6))
    square = [4 / (np.pi * m) ** 2 if m % 2 else 0 for m in range(-5, 6)]
    stairs = [8 / (np.pi * m) ** 2 if m % 4 == 1 else 0 for m in range(-5, 6)]
    assert result.power == pytest.approx(np.array([square, stairs, np.zeros(11)]))
    assert result.conversion_loss_db == pytest.approx([3.922, 0.912, 300], abs=1e-3)


def test_spectrum_averages_power_over_frames():
    assert spectrum([[[1, 1], [-3, -3]]]).power[0, 5] == pytest.approx(5)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: harmonic(1.0), "last axis"),
        (lambda: harmonic([1, 2], 0.5), "order"),
        (lambda: peak_harmonic(Cell.ideal(), 1), "slots"),
        (lambda: spectrum([[1, 2]]), "3 dimension"),
        (lambda: spectrum(np.zeros((1, 0, 4))), "empty"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
