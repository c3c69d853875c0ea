import numpy as np
import pytest

from tests.mapping.scenes import integrated_harmonic, most_switchings, scene, shortest_dwell
from trtc_hw import Cell, InputError, Problem
from trtc_hw.mapping import map_static, map_weights, peak_harmonic, retune
from trtc_hw.rates import delivered_rates


def measure(problem, codes, coupling):
    """A panel in which each cell's transmission depends on its neighbour's state."""
    own = codes.cell.transmission[codes.states]
    coupled = own * (1 + coupling * np.roll(own, 1, axis=1) * np.roll(own, 2, axis=1))
    radiated = integrated_harmonic(coupled) * 0.1 / peak_harmonic(codes.cell, own.shape[2])
    return problem.channels @ radiated.T


def measured_rate(problem, codes, coupling):
    received = measure(problem, codes, coupling)
    return delivered_rates(received, codes.symbols, problem.groups, problem.noise_w).sum_rate


@pytest.mark.parametrize(
    ("bits", "limits"), [(1, {}), (2, {}), (1, {"max_switchings": 2, "min_dwell_slots": 2})]
)
def test_a_few_edits_win_back_rate_that_coupling_took(bits, limits):
    problem, weights = scene(elements=64, radius_m=60)
    codes = map_weights(problem, weights, Cell.ideal(bits), **limits)
    offsets = measure(problem, codes, 0.15j) - codes.received
    tuned = retune(problem, codes, offsets, **limits)
    before, after = (measured_rate(problem, table, 0.15j) for table in (codes, tuned))
    assert after - before > 0.5 * (codes.sum_rate - before) > 0.5
    assert np.mean(tuned.states != codes.states) <= 1 / 64
    assert tuned.received == pytest.approx(measure(problem, tuned, 0) + offsets, abs=1e-15)
    assert most_switchings(tuned.states) <= limits.get("max_switchings", 16)
    assert shortest_dwell(tuned.states) >= limits.get("min_dwell_slots", 1)


def test_without_offsets_the_rate_does_not_fall_and_the_input_is_kept():
    problem, weights = scene()
    codes = map_weights(problem, weights)
    states = codes.states.copy()
    assert retune(problem, codes, 0 * codes.received).sum_rate >= codes.sum_rate
    assert np.array_equal(codes.states, states)


def test_a_static_pattern_follows_the_offset():
    problem = Problem([[1, 1, 1, 0.1j]], [0], power_w=1, noise_w=1)
    codes = map_static(problem, leakage=[1 + 1j])
    tuned = retune(problem, codes, [[-3j]], leakage=[1 + 1j])
    assert codes.states.ravel().tolist() == [0, 0, 0, 0]
    assert tuned.states.ravel().tolist() == [0, 0, 0, 1]
    assert tuned.static
    assert tuned.received[0, 0] == pytest.approx(4 - 2.1j)


def test_bad_input():
    problem, weights = scene()
    codes = map_weights(problem, weights, method="pulse")
    with pytest.raises(InputError, match="offsets must have the shape"):
        retune(problem, codes, codes.received.T)
    with pytest.raises(InputError, match="codes is for 16 elements"):
        retune(scene(elements=9)[0], codes, codes.received)
    with pytest.raises(InputError, match="already breaks"):
        retune(problem, codes, codes.received, min_dwell_slots=8)
