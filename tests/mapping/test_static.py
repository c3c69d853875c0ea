import numpy as np
import pytest

from benchmarks.mapping import exhaustive_snr
from tests.mapping.scenes import CELLS, LOSSY_CELL, scene, slot_values, uneven_responses
from trtc_hw import Cell, InputError, Problem
from trtc_hw.mapping import map_static
from trtc_hw.sim.channels import complex_normal


@pytest.mark.parametrize("cell", CELLS)
def test_one_user_equals_exhaustive_search(cell):
    rng = np.random.default_rng(0)
    problem = Problem(np.ones((1, 6)), [0], np.abs(cell.transmission).max() ** 2, 1)
    for trial in range(100):
        responses, leakage = complex_normal(rng, 1, 6, cell.state_count), complex_normal(rng, 1)
        if trial % 2:  # on a grid: ties, repeats, collinear states and negative zeros
            responses = np.round(responses)
        codes = map_static(problem, cell, responses=responses, leakage=leakage)
        assert codes.rates.sinr[0] == pytest.approx(exhaustive_snr(responses, leakage))


@pytest.mark.parametrize(("bits", "elements", "users"), [(1, 16, 2), (1, 16, 6), (2, 8, 3)])
def test_a_group_comes_close_to_exhaustive_search(bits, elements, users):
    cell, losses_db = Cell.ideal(bits), []
    for seed in range(8):
        problem, _ = scene(seed, elements, [0] * users)
        leakage = 0.2 * problem.channels[:, 0]
        fields = 1e5 * problem.channels[:, :, None] * cell.transmission
        found = map_static(problem, cell, leakage=leakage).rates.sinr.min()
        losses_db.append(10 * np.log10(exhaustive_snr(fields, 1e6 * leakage) / found))
    assert min(losses_db) > -1e-9
    assert np.mean(losses_db) < 0.05


def test_groups_take_turns():
    problem, _ = scene(groups=[1, 0, 1])
    responses, leakage = uneven_responses(problem, LOSSY_CELL, 0.2), [1e-6, 0, 2e-6j]
    codes = map_static(problem, LOSSY_CELL, responses=responses, leakage=leakage)
    assert codes.static
    assert codes.states.shape == (2, 16, 1)
    assert np.array_equal(codes.symbols, np.eye(2))
    received = np.c_[leakage] + 0.1 / 0.9 * slot_values(responses, codes.states)[:, :, 0]
    assert codes.received == pytest.approx(received, abs=1e-15)
    snr = np.abs(received) ** 2 / 1e-12
    assert codes.sum_rate == pytest.approx(np.log2([1 + snr[1, 0], 1 + snr[::2, 1].min()]).mean())


@pytest.mark.filterwarnings("error")
def test_dead_elements_rest_and_a_deaf_user_gets_nothing():
    problem, _ = scene()
    assert map_static(Problem(problem.channels, problem.groups, 0)).sum_rate == 0
    channels = problem.channels * [[0], [1], [1], [1]]
    codes = map_static(Problem(channels, problem.groups, np.arange(16) % 2))
    assert not codes.states[:, ::2].any()
    assert codes.rates.group[0] == 0 < codes.rates.group[1]


def test_leakage_needs_one_value_a_user():
    with pytest.raises(InputError, match="leakage must have the shape"):
        map_static(scene()[0], leakage=[0, 0])
