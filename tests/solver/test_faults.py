"""Bad input, degenerate problems, and failures inside cvxpy."""

import cvxpy as cp
import numpy as np
import pytest

from tests.solver.problems import assert_sound, changed, random_problem
from trtc_hw import Problem, solve
from trtc_hw.errors import InputError
from trtc_hw.solver import METHODS, penalty, socp

PROBLEM = random_problem(0)
CHANNELS = PROBLEM.channels


@pytest.mark.parametrize(
    ("fields", "name"),
    [
        ({"channels": CHANNELS * np.nan}, "channels"),
        ({"channels": CHANNELS[0]}, "channels"),
        ({"groups": [0, 0, 1]}, "groups"),
        ({"groups": [0, 0, 2, 2]}, "group 1 empty"),
        ({"power_w": -1}, "power_w"),
        ({"power_w": [1, 1]}, "power_w"),
        ({"noise_w": np.nan}, "noise_w"),
    ],
)
def test_a_bad_problem_is_refused_by_name(fields, name):
    with pytest.raises(InputError, match=name):
        solve(changed(PROBLEM, **fields))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("problem", CHANNELS),
        ("method", "quick"),
        ("method", ["fast"]),
        ("start", np.ones((2, 6), complex)),
        ("start", np.full((6, 2), np.nan, complex)),
        ("start", "weights"),
        ("tolerance", -1),
        ("tolerance", np.nan),
        ("tolerance", "tight"),
        ("max_iterations", 0),
        ("max_iterations", 2.5),
        ("max_iterations", 10**12),
    ],
)
def test_a_bad_argument_is_refused_by_name(name, value):
    with pytest.raises(InputError, match=name):
        solve(**{"problem": PROBLEM, name: value})


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("size", [1e13, 1e200])
def test_an_snr_beyond_double_precision_is_refused(method, size):
    with pytest.raises(InputError, match="240 dB"):
        solve(changed(PROBLEM, channels=CHANNELS * size), method)


def test_an_sdp_too_large_is_refused_before_it_is_built(monkeypatch):
    monkeypatch.delattr(penalty, "SemidefiniteStep")
    with pytest.raises(InputError, match=r"256 elements.*'fast'"):
        solve(random_problem(0, elements=256), "penalty")


DEGENERATE = {
    "a user with no channel": Problem(CHANNELS * [[0], [1], [1], [1]], [0, 0, 1, 1], 1, 1),
    "twins in two groups": Problem(CHANNELS[[0, 1, 0, 2]], [0, 0, 1, 1], 1, 1),
    "only twins": Problem(CHANNELS[[0, 0]], [0, 1], 1, 1),
    "opposite users in a group": Problem(CHANNELS[[0, 0]] * [[1], [-1]], [0, 0], 1, 1),
    "an element that nobody hears": changed(PROBLEM, channels=CHANNELS * (np.arange(6) > 0)),
    "one element": Problem(CHANNELS[:, :1], [0, 0, 1, 1], 1, 1),
    "no channel at all": changed(PROBLEM, channels=0 * CHANNELS),
    "no power at all": changed(PROBLEM, power_w=0),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", DEGENERATE)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_degenerate_problem_gets_a_finite_feasible_answer(name, method):
    assert_sound(DEGENERATE[name], solve(DEGENERATE[name], method, max_iterations=3))


def test_fast_spends_nothing_on_a_group_that_cannot_be_served():
    alone = solve(Problem(CHANNELS[2:], [0, 0], 1, 1)).sum_rate
    assert solve(DEGENERATE["a user with no channel"]).sum_rate == pytest.approx(alone, rel=1e-3)


def test_fast_serves_one_of_two_twins():
    alone = np.log2(1 + np.abs(CHANNELS[0]).sum() ** 2)
    assert solve(DEGENERATE["only twins"]).sum_rate == pytest.approx(alone, rel=1e-4)


def crash(program):
    raise cp.SolverError("out of luck")


def claim_infeasible(program):
    program._status = cp.INFEASIBLE


def answer_nan(program):
    variable = program.variables()[0]
    variable.save_value(np.full(variable.shape, np.nan))


@pytest.mark.parametrize("method", ["socp", "penalty"])
@pytest.mark.parametrize("good_steps", [0, 2])
@pytest.mark.parametrize(
    ("fault", "cause"),
    [(crash, "out of luck"), (claim_infeasible, "infeasible"), (answer_nan, "NaN")],
)
def test_a_failure_in_cvxpy_gives_the_best_point_so_far(
    monkeypatch, method, good_steps, fault, cause
):
    expected = solve(PROBLEM, method, max_iterations=2).history[: good_steps + 1]
    real_solve, calls = cp.Problem.solve, []

    def failing_solve(program, **options):
        real_solve(program, **options)
        calls.append(program)
        if len(calls) > good_steps:
            fault(program)

    monkeypatch.setattr(cp.Problem, "solve", failing_solve)
    solution = solve(PROBLEM, method)
    assert_sound(PROBLEM, solution)
    assert np.array_equal(solution.history, expected)
    assert not solution.converged
    assert cause in solution.message


def test_a_cone_step_that_lowers_the_rate_is_not_convergence(monkeypatch):
    monkeypatch.setattr(socp.ConeStep, "__call__", lambda _, beam: beam / 2)
    solution = solve(PROBLEM, "socp")
    assert_sound(PROBLEM, solution)
    assert solution.sum_rate == solution.history[0]
    assert not solution.converged


@pytest.mark.parametrize(
    ("step", "cause"),
    [(lambda lifted: lifted / 2, "errors"), (lambda lifted: np.eye(len(lifted)) / 2, "rank one")],
)
def test_the_penalty_method_gives_up_on_steps_that_lead_nowhere(monkeypatch, step, cause):
    monkeypatch.setattr(penalty.SemidefiniteStep, "__call__", lambda _, lifted, __: step(lifted))
    solution = solve(PROBLEM, "penalty")
    assert_sound(PROBLEM, solution)
    assert not solution.converged
    assert cause in solution.message


def test_the_cone_programme_is_compiled_once(monkeypatch):
    compilations = []
    stuffing = cp.reductions.ConeMatrixStuffing
    real_apply = stuffing.apply
    monkeypatch.setattr(
        stuffing, "apply", lambda *given: compilations.append(1) or real_apply(*given)
    )
    assert solve(PROBLEM, "socp", max_iterations=5).iterations == 5
    assert len(compilations) == 1
