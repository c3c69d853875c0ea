"""The default mapper: relax, then round with error feedback. See docs/mapping.md.

The relaxation lets each element radiate any value up to its peak. Its stages go from ample
headroom, which pays at high SNR, to nearly none. Codes are then picked element by element. Each
helps to cancel the error so far, which pushes most of the rounding error to where no user is.

A table that is searched whole is then annealed. For a modulator, or a table too large for that,
the relaxation runs on a sample of frames, and fixes the targets of an `Encoder`.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from trtc_hw.arrays import ComplexArray, FloatArray, IntArray
from trtc_hw.mapping.search.code_responses import CodeResponses, code_responses
from trtc_hw.mapping.search.encoder import Encoder
from trtc_hw.mapping.search.objective import KNOTS_PER_NAT, SHARPNESS, Downlink, Goal
from trtc_hw.mapping.search.relaxation import Relaxed, Stage, evaluate, relax
from trtc_hw.mapping.search.task import Task

# Early stages leave headroom for fine corrections, which pays at high SNR, and late ones use the
# peak. The best stage is kept, so fewer stages may miss the right headroom, and more take longer.
# The values were found by trial.
STAGES = (
    Stage(reward=4.0, sharpness=5, rounding_noise=3e-3),
    Stage(reward=2.0, sharpness=5, rounding_noise=1e-3),
    Stage(reward=1.0, sharpness=10, rounding_noise=1e-3),
    Stage(reward=0.4, sharpness=10, rounding_noise=1e-3),
    Stage(reward=0.15, sharpness=20, rounding_noise=1e-3),
    Stage(reward=0.04, sharpness=40, rounding_noise=1e-3),
)
# These are the L-BFGS iterations of one stage. Far fewer stop short of the stage's optimum, and
# more take time for gains that rounding would hide.
ITERATIONS = 50
# A table with more elements x frames than this has its iterations divided, since each takes long. A
# lower limit would give up rate on tables that are quick anyway.
LARGE_TABLE_CHOICES, LARGE_TABLE_DIVISOR = 2**17, 3
# An encoder's fit needs fewer iterations, since it keeps only the users' targets and costs, and
# solves each frame anew. With too few, those targets stay near the starting weights.
SAMPLE_ITERATIONS = 25
# Each annealing starts at one of these, in nats a pool, spread over all choices. The hot one can
# leave a poor optimum but may lose a good one, so a cool one follows, and the best table is kept.
START_TEMPERATURES = (1.0, 0.1)
# An annealing ends at this share of its first temperature. Near 1 the table stays disordered, and
# near 0 most sweeps are too cold to change anything.
COOLING = 0.02
# One annealing visits an element in a frame at most this often in all, which bounds its time. A
# table with more choices than this is not annealed.
VISITS = 30_000
# This limits the sweeps of a tiny table, which has too few choices to need all of `VISITS`.
MOST_SWEEPS = 1000
# Annealing reuses this many random jitters in a cycle. It is a prime, so that successive sweeps do
# not give each choice the same jitter.
MOST_JITTERS = 65_521
# One stage may round an element in a frame this often in all, so small tables get several tries.
# They need them, since few elements are left to cancel an error; more tries cost time in
# proportion.
ROUNDINGS = 8_000
# This limits the tries of a tiny table, whose few elements have few orders to try.
MOST_TRIES = 128
# Each row has the most choices (elements x frames), and the spacing of the codes in peaks. Finer
# codes round better but take longer to search, and a large table has freedom enough without them.
TABLE_SPACINGS = ((2**10, 0.015), (2**14, 0.04), (math.inf, 0.1))
# Each row has the most elements, the spacing of the codes, the tries and the sweeps. A small panel
# needs the effort, since few elements cancel its rounding errors; on a large one it would mostly
# slow every frame.
ENCODER_EFFORTS = ((32, 0.04, 2, 1), (128, 0.04, 1, 1), (math.inf, 0.1, 1, 0))
# A group counts as starved when its weights are below this share of the strongest group's, and a
# second start gives it a beam. A lower share misses groups that the search cannot revive, and a
# higher one doubles the search more often.
STARVED = 0.1


def search_table(task: Task, goal: Goal, symbols: ComplexArray) -> IntArray:
    """The states (frames x N x slots) for `symbols` (G x frames), all optimised together."""
    choices = task.live.size * symbols.shape[1]
    responses = code_responses(task, next(s for most, s in TABLE_SPACINGS if choices <= most))
    link = Downlink(responses.channels.T, symbols[task.problem.groups], goal)

    def rate(chosen: IntArray) -> float:
        return link.rate(responses.received(chosen).T)

    iterations = ITERATIONS // (1 if choices <= LARGE_TABLE_CHOICES else LARGE_TABLE_DIVISOR)
    rounded = (
        _annealed(link, responses, _rounded(responses, point), temperatures=np.zeros(2))
        for weights in _starts(task, link)
        for point in _relaxations(link, weights @ symbols, iterations)
    )
    best = max(rounded, key=rate)
    sweeps = min(VISITS // best.size, MOST_SWEEPS)
    scale = goal.pool_count * _steepness(link, responses.received(best).T)
    for temperature in START_TEMPERATURES if sweeps else ():
        cooling = temperature * scale / best.size * np.geomspace(1, COOLING, sweeps)
        best = max(best, _annealed(link, responses, best, np.append(cooling, [0, 0])), key=rate)
    return responses.states(best)


def blank_encoder(task: Task) -> Encoder:
    """An encoder with the codebook and the effort that suit the panel's size, and no targets."""
    _, spacing, tries, sweeps = next(row for row in ENCODER_EFFORTS if task.live.size <= row[0])
    shape = (task.problem.user_count, task.problem.group_count)
    responses = code_responses(task, spacing)
    return Encoder(responses, np.zeros(shape, complex), np.ones(shape[0]), 1.0, tries, sweeps)


def fit_encoder(task: Task, goal: Goal, symbols: ComplexArray) -> Encoder:
    """The encoder that does best on a sample of `symbols` (G x frames)."""
    blank, groups = blank_encoder(task), task.problem.groups
    rms = np.sqrt(np.mean(np.abs(symbols) ** 2, axis=1, keepdims=True))
    link = Downlink(blank.responses.channels.T, (symbols / rms)[groups], goal)
    own_group = np.eye(len(symbols))[groups] / rms[groups]
    encoders = (
        replace(
            blank,
            targets=own_group * point.frame_targets[:, None],
            costs=point.frame_costs,
            reward=point.reward,
        )
        for weights in _starts(task, link)
        for point in _relaxations(link, weights @ symbols, SAMPLE_ITERATIONS)
    )
    return max(encoders, key=lambda encoder: link.rate(encoder.received(symbols)))


def _starts(task: Task, link: Downlink) -> Iterator[ComplexArray]:
    """The weights that were given, then others if those starve a group that the goal may want.

    A group with no signal has no gradient, so the search would never bring it back.
    """
    asked = task.asked[task.live]
    yield asked
    if not link.goal.curves.size and task.problem.objective == "sum":
        return
    asked = asked / (np.abs(asked).max() or 1)
    norms = np.linalg.norm(asked, axis=0)
    starved = norms <= STARVED * norms.max()
    if starved.any():
        directions = link.channels / (np.linalg.norm(link.channels, axis=1)[:, None] + 1e-300)
        beams = directions.conj().T @ np.eye(norms.size)[task.problem.groups]
        beams *= (norms.max() or 1) / (np.linalg.norm(beams, axis=0) + 1e-300)
        yield np.where(starved, beams, asked)


def _relaxations(link: Downlink, drive: ComplexArray, iterations: int) -> Iterator[Relaxed]:
    """The relaxed optimum of each stage in turn, from `drive` (N x frames) at any scale."""
    drive = drive / (np.abs(drive).max() or 1)  # so that the squares stay in range
    drive /= np.sqrt(np.mean(np.abs(drive) ** 2)) or 1
    steepness = 1.0
    for nominal in STAGES:
        stage = replace(nominal, reward=nominal.reward * steepness)
        drive = relax(link, drive, stage, iterations)
        point = evaluate(link, drive, stage)
        steepness = _steepness(link, point.received)
        yield point


def _steepness(link: Downlink, received: ComplexArray) -> float:
    """The goal's slope over that of the Shannon rate. Rewards and temperatures scale with it."""
    if not link.goal.curves.size:
        return 1.0
    return float(link.goal.soft_rate(link.sinr(received))[1].sum() / link.goal.pool_count)


def _rounded(responses: CodeResponses, point: Relaxed) -> IntArray:
    """For each frame, the closest of several roundings, each with its order shuffled a little.

    Elements near their peak have the least slack and go first, since codes are sparse there.
    """
    elements, frames = point.radiated.shape
    tries = min(max(ROUNDINGS // point.radiated.size, 1), MOST_TRIES)
    shuffle = np.random.default_rng(0).lognormal(size=(tries, frames, elements))
    shuffle[0] = 1
    slack = (shuffle * point.headroom.T**3 * elements / point.reward).reshape(-1, elements)
    chosen = responses.rounded(np.tile(point.radiated.T, (tries, 1)), slack, point.error_costs)
    chosen = chosen.reshape(tries, frames, elements)
    errors = responses.received(chosen) - point.radiated.T @ responses.channels
    costs = np.linalg.norm(errors * np.sqrt(point.error_costs), axis=2)
    return np.asarray(chosen[costs.argmin(axis=0), np.arange(frames)])


def _annealed(
    link: Downlink, responses: CodeResponses, start: IntArray, temperatures: FloatArray
) -> IntArray:
    from trtc_hw.mapping.search import kernels  # late, since it loads numba

    chosen = start.copy()
    draws = min(chosen.size * temperatures.size, MOST_JITTERS)
    kernels.anneal(
        chosen,
        responses.received(chosen),
        np.ascontiguousarray(link.wanted.T),
        link.goal.pools,
        link.goal.curves,
        KNOTS_PER_NAT,
        responses.channels,
        responses.fields,
        responses.points,
        responses.state_harmonics,
        SHARPNESS,
        temperatures,
        np.random.default_rng(0).normal(scale=math.sqrt(0.5), size=2 * draws).view(complex),
    )
    return chosen
