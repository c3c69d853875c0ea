"""The best table if each element could radiate any harmonic up to its peak.

An element radiates x = z / sqrt(1 + |z|^2) of its drive z, so the peak limit always holds. The
search maximises the goal plus a reward for the headroom sqrt(1 - |x|^2). At its optimum the drive
lies in the span of the channels, so the search has K unknowns a frame, whatever N is.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from trtc_hw.arrays import ComplexArray, FloatArray
from trtc_hw.mapping.search.objective import Downlink

# The rate has far less curvature in a user's gain than in its errors, so steps in the gain are
# stretched by this factor. A poor value slows the search, but does not move the optimum.
GAIN_STRETCH = 3.0
# Every user's errors cost at least this share of what they would if it were the weakest. Without
# it, rounding could make any user the weakest; a large share spends effort on users with rate to
# spare.
SPARE_SHARE = 0.1
# An encoder's frames keep this part of `SPARE_SHARE`, which holds a strong user's gain fixed. Near
# zero that gain would wander from frame to frame; a large part takes freedom from the weakest user.
HELD_SHARE = 0.15
# Above this many entries (64 MB), all frames share one Gauss-Newton matrix. That bounds the memory,
# but evens out the curvature less well.
MAX_MATRIX_ENTRIES = 2**22

LinearMap = Callable[[ComplexArray], ComplexArray]


@dataclass(frozen=True)
class Stage:
    reward: float  # nats a pool, for full headroom in every element
    sharpness: float  # of the soft minimum over a pool's rates in nats
    rounding_noise: float  # the error power that each element is assumed to add, over its peak


@dataclass(frozen=True, eq=False)
class Relaxed:
    """One drive and what it gives.

    At an optimum, each frame minimises on its own the sum over users of
    `frame_costs` x |received - `frame_targets` x symbol|^2, less `reward` x the mean headroom.
    """

    value: float  # in nats, with the reward
    slope: ComplexArray  # of the value by the conjugate drive, times the number of frames
    radiated: ComplexArray  # elements x frames
    headroom: FloatArray  # elements x frames
    received: ComplexArray  # users x frames
    reward: float  # nats, for full headroom in every element
    error_costs: FloatArray  # users: nats lost for each unit of mean error power, with a margin
    frame_targets: ComplexArray  # users
    frame_costs: FloatArray  # users


def evaluate(link: Downlink, drive: ComplexArray, stage: Stage) -> Relaxed:
    """What `drive` (N x frames) gives, and the gradient there."""
    headroom = 1 / np.sqrt(1 + drive.real**2 + drive.imag**2)
    radiated = drive * headroom
    received = link.channels @ radiated
    signal, errors, unwanted = link.split(received)
    unwanted += stage.rounding_noise * np.vecdot(link.channels, link.channels).real / len(drive)
    rate, shares = link.goal.soft_rate(signal / unwanted, stage.sharpness)
    reward, total = stage.reward * link.goal.pool_count, signal + unwanted

    at_users = received * (shares / total)[:, None] - errors * (shares / unwanted)[:, None]
    by_radiated = link.channels.conj().T @ at_users - reward / (2 * len(drive)) * drive
    slope = headroom * (by_radiated - radiated * (radiated.conj() * by_radiated).real)
    value = float(rate + reward * headroom.mean())
    spare = SPARE_SHARE * link.goal.user_rates(signal / unwanted)[1]

    # A user who is far from the weakest has no share, so a small extra cost keeps its gain fixed.
    own, held = shares * signal / total, HELD_SHARE * spare * signal / total + 1e-30
    targets = link.gains(received) * (shares + held) / (own + held)
    costs = (shares + spare) / unwanted, (own + held) / unwanted
    return Relaxed(value, slope, radiated, headroom, received, reward, costs[0], targets, costs[1])


def relax(link: Downlink, drive: ComplexArray, stage: Stage, iterations: int) -> ComplexArray:
    """A better drive (N x frames), by L-BFGS."""
    from scipy.optimize import minimize

    users, frames = link.wanted.shape
    forward, adjoint = _coordinates(link, evaluate(link, drive, stage), stage)

    def driven(unknowns: FloatArray) -> ComplexArray:
        return drive + forward(unknowns.view(complex).reshape(users, frames))

    def loss(unknowns: FloatArray) -> tuple[float, FloatArray]:
        point = evaluate(link, driven(unknowns), stage)
        return -point.value, adjoint(point.slope).ravel().view(float) * (-2 / frames)

    options = {"maxiter": iterations, "maxfun": 2 * iterations, "ftol": 1e-8, "gtol": 0}
    start = np.zeros(2 * users * frames)
    return driven(minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x)


def _coordinates(link: Downlink, point: Relaxed, stage: Stage) -> tuple[LinearMap, LinearMap]:
    """A map from K x frames unknowns to the drive that evens out the curvature, and its adjoint.

    Saturated elements hardly respond, and they differ from frame to frame, so each frame gets its
    own Gauss-Newton matrix, unless those would not fit in memory.
    """
    users, frames = link.wanted.shape
    weighted = link.channels * np.sqrt(point.error_costs)[:, None]
    back = weighted.conj().T
    response = point.headroom * (1 + point.headroom**2) / 2
    if frames * users**2 > MAX_MATRIX_ENTRIES:
        response = response.mean(axis=1, keepdims=True)
    values, vectors = np.linalg.eigh(np.array([(weighted * row) @ back for row in response.T]))
    values = np.maximum(values, 1e-9 * values.max() + 1e-30)
    curvatures = values * (values + stage.reward * link.goal.pool_count / len(back)) / frames
    whitening = (vectors / np.sqrt(curvatures)[:, None]) @ vectors.conj().mT

    def whiten(columns: ComplexArray) -> ComplexArray:
        return np.asarray((whitening @ columns.T[:, :, None])[:, :, 0].T)

    def stretch(columns: ComplexArray) -> ComplexArray:
        gains = np.vecdot(link.wanted, columns) / frames
        return np.asarray(columns + (GAIN_STRETCH - 1) * gains[:, None] * link.wanted)

    return (
        lambda unknowns: back @ whiten(stretch(unknowns)),
        lambda slope: stretch(whiten(weighted @ slope)),
    )
