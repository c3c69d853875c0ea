"""One trial: draw the channels, run every method from one start, and rate what each finds."""

import math
import time
from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from trtc_hw import Cell, Problem, make_modulator, map_weights, solve
from trtc_hw.app.studies.schema import Settings
from trtc_hw.arrays import ComplexArray
from trtc_hw.calibration import channels_of, fit_complex, plan_probes
from trtc_hw.calibration.model import centred_transmission
from trtc_hw.mapping import frames_that_fit
from trtc_hw.mapping.model.codes import predict, rates_of, state_fields
from trtc_hw.rates import Rates, weight_rates
from trtc_hw.sim.channels import complex_normal, paper_channels
from trtc_hw.solver.baselines import first_beam
from trtc_hw.solver.scaling import weights_of
from trtc_hw.units import dbm_to_w

# A trial's random streams. If these change, stored studies resume on other draws.
_CHANNEL, _START, _READING_NOISE = range(3)
MODULATOR_FRAMES = 2048  # A modulator is rated on a sample of this many.


@dataclass(frozen=True)
class Task:
    point: int
    trial: int
    seed: int
    settings: Settings
    methods: tuple[str, ...]
    keep_history: bool


@dataclass(frozen=True, slots=True)
class Outcome:
    """One method's result in one trial. If `error` is set, it failed, and the rest means nothing.

    Rates are on the true channels. All but the carried ones are Shannon ceilings.
    """

    sum_rate: float = 0.0  # of the codes if the weights were mapped, or else of the weights
    weights_rate: float = 0.0  # with the weights radiated exactly
    iterations: int = 0
    iterations_to_99_percent: int = 0
    converged: bool = False
    cpu_s: float = 0.0
    history: Sequence[float] = ()
    error: str = ""
    # The first release stored none of these. Only codes have a carried rate.
    carried_rate: float | None = None
    lowest_carried_rate: float | None = None  # of all users
    lowest_rate: float | None = None


Finished = Generator[tuple[Task, list[Outcome]], None, None]


def run_trial(task: Task) -> list[Outcome]:
    """One outcome for each method. Apart from its time, it depends only on the task."""
    try:
        truth = draw_problem(task)
        known = truth if task.settings.calibration_snr_db is None else _calibrated(task, truth)
        start = _start(task, known)
    except Exception as error:
        return failure(task, _cause(error))
    outcomes = []
    for method in task.methods:
        try:
            outcomes.append(_run_method(task, method, truth, known, start))
        except Exception as error:  # The study counts any failure, and goes on.
            outcomes.append(Outcome(error=_cause(error)))
    return outcomes


def failure(task: Task, cause: str) -> list[Outcome]:
    return [Outcome(error=cause)] * len(task.methods)


def warm_up(task: Task) -> None:
    """Run a tiny trial, so that no timed one pays for imports or for compiling."""
    tiny = {"elements": 4, "groups": 2, "users_per_group": 1, "constellation": "qpsk"}
    if task.settings.uses_modulator:
        tiny |= {"groups": 1, "constellation": "32apsk"}
    run_trial(replace(task, settings=task.settings.model_copy(update=tiny)))


def draw_problem(task: Task) -> Problem:
    """Each user has a stream of its own, so it keeps its place and fading at every point."""
    settings = task.settings
    channels = [
        paper_channels(
            rng,
            settings.elements,
            1,
            settings.radius_m,
            settings.path_loss_exponent,
            settings.rician_factor_db,
        )
        for rng in _user_streams(task, _CHANNEL)
    ]
    groups = np.repeat(np.arange(settings.groups), settings.users_per_group)
    power_w, noise_w = dbm_to_w(settings.power_dbm), dbm_to_w(settings.noise_dbm)
    return Problem(np.vstack(channels), groups, power_w, noise_w, settings.objective)


def _stream(task: Task, *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(task.seed, spawn_key=(task.trial, *key)))


def _user_streams(task: Task, purpose: int) -> list[np.random.Generator]:
    users = np.ndindex(task.settings.groups, task.settings.users_per_group)
    return [_stream(task, purpose, *user) for user in users]


def _calibrated(task: Task, truth: Problem) -> Problem:
    """The problem with the channels that a calibration from noisy complex readings finds.

    The SNR is the one that `calibration.diagnose` reports: each user's mean power from the
    elements over random patterns, over the noise power of one reading.
    """
    assert task.settings.calibration_snr_db is not None
    cell = Cell.ideal(task.settings.cell_bits)
    plan = plan_probes(truth.element_count, cell.state_count)
    cell_power = np.mean(np.abs(centred_transmission(cell, cell.state_count)) ** 2)
    signal_power = cell_power * np.linalg.norm(truth.channels, axis=1) ** 2
    noise_std = np.sqrt(signal_power / 10 ** (task.settings.calibration_snr_db / 10))
    noise = [complex_normal(rng, len(plan.patterns)) for rng in _user_streams(task, _READING_NOISE)]
    readings = cell.transmission[plan.patterns] @ truth.channels.T + noise_std * np.transpose(noise)
    channels = channels_of(fit_complex(plan, readings), cell)
    return replace(truth, channels=channels)


def _start(task: Task, problem: Problem) -> ComplexArray:
    if task.settings.start == "regularised":  # where `solve` starts the paper's methods
        return weights_of(problem, first_beam(problem, None))
    if task.settings.start != "random":
        return solve(replace(problem, objective="sum"), task.settings.start).weights
    turns = _stream(task, _START).random((problem.element_count, problem.group_count))
    return np.asarray(
        np.sqrt(problem.power_w / problem.group_count)[:, None] * np.exp(2j * np.pi * turns)
    )


def _run_method(
    task: Task, method: str, truth: Problem, known: Problem, start: ComplexArray
) -> Outcome:
    settings = task.settings
    began_s = time.thread_time()
    solution = solve(
        known,
        method,
        start=start,
        tolerance=settings.tolerance,
        max_iterations=settings.max_iterations,
    )
    cpu_s = time.thread_time() - began_s
    rates = ideal = weight_rates(truth, solution.weights)
    if settings.slots is not None:
        rates = _delivered_rates(settings, settings.slots, truth, known, solution.weights)
    if not math.isfinite(rates.sum_rate + ideal.sum_rate + solution.history.sum()):
        return Outcome(error="the sum rate is not finite")
    carried = rates.carried_group
    return Outcome(
        rates.sum_rate,
        ideal.sum_rate,
        solution.iterations,
        int(np.argmax(solution.history >= 0.99 * solution.objective_rate)),
        solution.converged,
        cpu_s,
        solution.history.tolist() if task.keep_history else (),
        carried_rate=rates.carried_rate,
        lowest_carried_rate=None if carried is None else float(carried.min()),
        lowest_rate=float(rates.group.min()),
    )


def _delivered_rates(
    settings: Settings, slots: int, truth: Problem, known: Problem, weights: ComplexArray
) -> Rates:
    """Choose codes for the channels as they are known, and send them over the true ones."""
    cell = Cell.ideal(settings.cell_bits)
    arguments = known, weights, cell, slots, settings.constellation
    if settings.uses_modulator:
        frames = min(MODULATOR_FRAMES, frames_that_fit(truth.element_count, slots))
        codes = make_modulator(*arguments, method=settings.mapping).sample(frames)
    else:
        codes = map_weights(*arguments, method=settings.mapping)
    return rates_of(truth, codes, predict(state_fields(truth, cell, slots, None), codes.states))


def _cause(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"
