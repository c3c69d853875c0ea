"""Every surrogate touches its function and stays on one side; every gradient is the true one."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.special import logsumexp

from tests.solver.kernels import element_surrogates, newton_slopes, smoothed_rate
from tests.solver.problems import gaussian, random_beam, user_sinrs
from trtc_hw.solver import mm, penalty
from trtc_hw.solver.socp import ConeStep
from trtc_hw.solver.wmmse import rate_bound

GROUPS = np.array([0, 1, 2, 0, 1, 0])
USERS, ELEMENTS, COUNT = 6, 5, 3
each_seed = pytest.mark.parametrize("seed", range(5))


def scene(seed):
    """Channels from weak to strong as the seed grows, and a feasible beam."""
    rng = np.random.default_rng(seed)
    channels = gaussian(rng, USERS, ELEMENTS) * 3.0 ** (seed - 1)
    return rng, channels, random_beam(rng, ELEMENTS, COUNT)


def nats(gains):
    return np.log1p(user_sinrs(gains, GROUPS))


def sum_of_lowest(rates):
    return sum(rates[g == GROUPS].min() for g in range(COUNT))


def bound_at(bound, gains):
    return bound.ceiling - (np.abs(bound.scale[:, None] * gains - bound.target) ** 2).sum(axis=1)


def central_difference(function, step=1e-6):
    return (function(step) - function(-step)) / (2 * step)


def near_and_far(rng, beam):
    for share in np.geomspace(1e-3, 1, 60):
        yield (1 - share) * beam + share * random_beam(rng, *beam.shape)


def random_lifted(rng):
    root = gaussian(rng, ELEMENTS * COUNT, 4)
    return root @ root.conj().T


@each_seed
def test_the_wmmse_bound_touches_the_rates_and_stays_below(seed):
    rng, channels, beam = scene(seed)
    bound = rate_bound(channels @ beam, GROUPS)
    assert bound_at(bound, channels @ beam) == pytest.approx(nats(channels @ beam))
    for other in near_and_far(rng, beam):
        assert (bound_at(bound, channels @ other) <= nats(channels @ other) + 1e-12).all()


@each_seed
def test_every_cone_step_raises_the_true_rate(seed):
    _, channels, beam = scene(seed)
    step, rates = ConeStep(channels, GROUPS), [sum_of_lowest(nats(channels @ beam))]
    for _ in range(6):
        beam = step(beam)
        rates.append(sum_of_lowest(nats(channels @ beam)))
    assert all(after > before for before, after in pairwise(rates))


class Element:
    """Algorithm 3's view of element 0, with the others fixed."""

    def __init__(self, channels, beam):
        self.column, self.others = channels[:, :1], channels[:, 1:] @ beam[1:]
        self.bound = rate_bound(channels @ beam, GROUPS)
        self.linear, self.terms, self.slope, self.alpha = element_surrogates(
            channels @ beam, GROUPS, self.column.T.copy(), self.others, beam[:1]
        )

    def bounds(self, row):
        return bound_at(self.bound, self.others + self.column * row)

    def smoothed(self, row):
        scaled = -mm.SMOOTHING * self.bounds(row)
        return -sum(logsumexp(scaled[g == GROUPS]) for g in range(COUNT)) / mm.SMOOTHING


@each_seed
def test_an_elements_quadratics_are_the_wmmse_bound(seed):
    rng, channels, beam = scene(seed)
    element = Element(channels, beam)
    bend, constant = element.terms[:, 0], element.terms[:, 1]
    for row in random_beam(rng, 10, COUNT):
        quadratic = (
            constant - bend * np.vdot(row, row).real + 2 * (element.linear.conj() @ row).real
        )
        assert quadratic == pytest.approx(element.bounds(row))


@each_seed
def test_the_mm_minoriser_is_tangent_to_the_smoothed_objective_and_stays_below(seed):
    rng, channels, beam = scene(seed)
    element, row = Element(channels, beam), beam[0]
    way = gaussian(rng, COUNT)
    slope = central_difference(lambda step: element.smoothed(row + step * way))
    assert 2 * np.vdot(element.slope, way).real == pytest.approx(slope, rel=1e-5)
    for (other,) in near_and_far(rng, beam[:1]):
        move = other - row
        rise = 2 * np.vdot(element.slope, move).real + element.alpha * np.vdot(move, move).real
        assert element.smoothed(row) + rise <= element.smoothed(other) + 1e-12


@each_seed
def test_the_lifted_powers_of_a_beam_are_its_powers(seed):
    _, channels, beam = scene(seed)
    lifted = np.outer(beam.T.ravel(), beam.T.ravel().conj())
    assert penalty.block_powers(channels, lifted) == pytest.approx(np.abs(channels @ beam) ** 2)


@each_seed
def test_the_interference_tangent_touches_and_keeps_the_rate_below(seed):
    rng, channels, _ = scene(seed)

    def interference(lifted):
        powers = penalty.block_powers(channels, lifted)
        return powers.sum(axis=1) - powers[np.arange(USERS), GROUPS]

    here, there = random_lifted(rng), random_lifted(rng)
    offset, slope = penalty.interference_tangent(penalty.block_powers(channels, here), GROUPS)
    assert offset + slope * interference(here) == pytest.approx(np.log1p(interference(here)))
    rise = central_difference(lambda step: np.log1p(interference(here + step * there)))
    assert slope * interference(there) == pytest.approx(rise, rel=1e-5)
    for size in np.geomspace(1e-3, 1e3, 20):
        other = interference(size * random_lifted(rng))
        assert (offset + slope * other >= np.log1p(other)).all()


@each_seed
def test_completing_the_blocks_beats_any_other_choice_of_the_rest(seed):
    rng = np.random.default_rng(seed)
    lifted, directions = random_lifted(rng), gaussian(rng, COUNT, ELEMENTS)
    blocks = np.einsum("gmgn->gmn", lifted.reshape(COUNT, ELEMENTS, COUNT, ELEMENTS))
    completed, u = penalty.complete(blocks, directions), directions.ravel()
    assert np.linalg.eigvalsh(completed).min() > -1e-10
    # By Cauchy-Schwarz, no positive semidefinite matrix with these blocks gives more.
    most = np.sqrt(np.einsum("gm,gmn,gn->g", directions.conj(), blocks, directions).real).sum() ** 2
    assert np.vdot(u, completed @ u).real == pytest.approx(most)
    assert np.vdot(u, lifted @ u).real < most


def test_every_semidefinite_step_raises_the_penalised_objective():
    _, channels, beam = scene(1)
    weight = 0.05

    def objective(lifted):
        powers = penalty.block_powers(channels, lifted)
        values = np.linalg.eigvalsh(lifted)
        return sum_of_lowest(nats(np.sqrt(powers))) - weight * (values.sum() - values[-1])

    step = penalty.SemidefiniteStep(channels, GROUPS)
    lifted = np.outer(beam.T.ravel(), beam.T.ravel().conj())
    for _ in range(4):
        before, lifted = objective(lifted), step(lifted, weight)
        assert objective(lifted) > before


@pytest.mark.parametrize("squarings", [1, 3])
@each_seed
def test_the_search_gradient_matches_finite_differences(seed, squarings):
    rng = np.random.default_rng(seed)
    channels = gaussian(rng, USERS, 40)  # More elements than one block of the product.
    points, ways = rng.normal(size=(2, USERS, 2 * COUNT, 16))

    def evaluate(step):
        return smoothed_rate(
            channels, GROUPS, COUNT, (points + step * ways).ravel(), squarings, 0.1
        )

    expected = central_difference(lambda step: evaluate(step)[0], step=1e-3)  # Single precision.
    slopes = (evaluate(0)[1] * ways).sum(axis=(0, 1))
    assert slopes == pytest.approx(expected, rel=0.01, abs=1e-3)


@each_seed
def test_the_searchs_smoothed_rate_falls_to_the_true_one_as_it_sharpens(seed):
    rng = np.random.default_rng(seed)
    channels, points = gaussian(rng, USERS, 40), rng.normal(size=USERS * 2 * COUNT * 16)
    soft, _, _ = smoothed_rate(channels, GROUPS, COUNT, points, 1, 0.1)
    sharp, _, parts = smoothed_rate(channels, GROUPS, COUNT, points, 10, 0.1)
    beams = (parts[:, 0::2] + 1j * parts[:, 1::2]).transpose(2, 0, 1)
    assert sharp == pytest.approx([sum_of_lowest(nats(channels @ b)) for b in beams], rel=2e-3)
    assert (soft > sharp).all()


@each_seed
def test_the_newton_slopes_match_finite_differences(seed):
    _, channels, beam = scene(seed)
    gains = channels @ beam
    where, axes, slopes = newton_slopes(gains, GROUPS)
    assert len(axes) == USERS * (2 * COUNT - 1)
    for k, g, axis, slope in zip(*where, axes, slopes, strict=True):
        way = np.zeros_like(gains)
        way[k, g] = 1 / axis.conjugate()  # One unit along this axis.
        expected = central_difference(lambda step, way=way: nats(gains + step * way))
        assert slope == pytest.approx(expected, rel=1e-4, abs=1e-8)
