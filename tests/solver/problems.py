"""Random problems, and the objective written out again from the paper's (P0)."""

import numpy as np

from trtc_hw import Problem

ITERATIVE = ["fast", "socp", "mm", "penalty"]


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def random_problem(seed, users=4, elements=6, count=2, noise_w=1.0):
    """Unequal powers, noises and (unless `count` divides `users`) group sizes."""
    rng = np.random.default_rng(seed)
    return Problem(
        gaussian(rng, users, elements),
        rng.permutation(np.arange(users) % count),
        rng.uniform(0.5, 2, elements),
        noise_w * rng.uniform(0.5, 2, users),
    )


def changed(problem, **fields):
    return Problem(**{**vars(problem), **fields})


def random_beam(rng, elements, count):
    """Rows anywhere in the unit ball."""
    beam = gaussian(rng, elements, count)
    return beam / np.linalg.norm(beam, axis=1, keepdims=True) * rng.random((elements, 1))


def user_sinrs(gains, groups, noise=1.0):
    powers = np.abs(gains) ** 2
    signal = np.array([row[g] for row, g in zip(powers, groups, strict=True)])
    others = np.array([np.delete(row, g).sum() for row, g in zip(powers, groups, strict=True)])
    return signal / (others + noise)


def true_sum_rate(problem, weights):
    sinrs = user_sinrs(problem.channels @ weights, problem.groups, problem.noise_w)
    return sum(np.log2(1 + sinrs[problem.groups == g].min()) for g in set(problem.groups))


def assert_sound(problem, solution):
    """Finite, feasible, and worth what it claims."""
    assert solution.weights.shape == (problem.element_count, problem.group_count)
    assert np.isfinite(solution.weights).all()
    assert ((np.abs(solution.weights) ** 2).sum(axis=1) <= problem.power_w * (1 + 1e-12)).all()
    assert np.isclose(solution.sum_rate, true_sum_rate(problem, solution.weights), 1e-7, 1e-12)
    assert solution.history[-1] == solution.sum_rate
    assert len(solution.history) == solution.iterations + 1
    assert (np.diff(solution.history) >= 0).all()
