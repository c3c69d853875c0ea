"""The compiled inner loops. Everything is scaled to unit noise."""

import math
from typing import cast

import numba
import numpy as np

from trtc_hw.arrays import ComplexArray, FloatArray, IntArray
from trtc_hw.kernel_cache import Function, cached_njit

# Targets are clipped to this many peaks. From much further away, single precision could not tell
# the codes' distances apart; much nearer, clipping would change which code is nearest.
FAR = 8.0
# Annealing accepts a loss of up to this many temperatures. With none it could not leave a local
# optimum, and with many it would keep nearly every bad move.
ACCEPTED_LOSS = 3
# The tabu search bars a changed element for one of this many spans, picked with this stride, since
# a fixed span lets it run in circles. Much longer spans would bar most of the good moves.
TENURE_SPREAD, TENURE_STRIDE = 11, 7

_OPTIONS: dict[str, bool | str] = {
    "fastmath": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}

compiled = cached_njit(nogil=True, **_OPTIONS)


def inner(function: Function) -> Function:
    """Compile a function that only kernels call.

    Leaving out the wrapper shortens the compile. Without inlining, a kernel that is loaded from
    disk would call another copy than the fresh one did, which may round differently.
    """
    options = _OPTIONS | {"no_cpython_wrapper": True, "forceinline": True}
    return cast(Function, numba.njit(function, **options))


@inner
def _power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@inner
def _nearest(points: FloatArray, target: complex, distances: FloatArray, bits: IntArray) -> int:
    """The column of `points` (2 x codes) nearest to `target`. `bits` is a view of `distances`.

    Positive floats order as their bits do, and minima of integers compile to vector code.
    """
    target *= min(1.0, FAR / math.sqrt(_power(target) + 1e-30))
    real, imag = np.float32(target.real), np.float32(target.imag)
    for code in range(distances.size):
        across, up = points[0, code] - real, points[1, code] - imag
        distances[code] = across * across + up * up
    least = bits[0]
    for code in range(bits.size):
        least = min(least, bits[code])
    first = np.int32(bits.size)
    for code in range(bits.size):
        first = min(first, np.int32(code) if bits[code] == least else np.int32(bits.size))
    return int(first)


@inner
def _soft_rate(
    gains: ComplexArray,
    powers: FloatArray,
    pools: IntArray,
    curves: FloatArray,
    knots_per_nat: int,
    sharpness: float,
    work: FloatArray,
) -> float:
    """As `Goal.soft_rate`. Leaves each user's slope as `work[0]` times `work[3]`."""
    count = 0
    for user in range(gains.size):
        count = max(count, pools[user] + 1)
        work[1, user], work[2, user] = 1e300, 0.0
    for user in range(gains.size):
        signal = _power(gains[user])
        work[0, user] = math.log1p(signal / (1 + max(powers[user] - signal, 1e-12 * signal)))
        work[3, user] = 1.0
        if curves.size:
            place = work[0, user] * knots_per_nat
            knot = min(int(place), curves.shape[1] - 2)
            rise = curves[user, knot + 1] - curves[user, knot]
            work[0, user] = curves[user, knot] + rise * (place - knot)
            work[3, user] = rise * knots_per_nat
        work[1, pools[user]] = min(work[1, pools[user]], work[0, user])
    for user in range(gains.size):
        work[0, user] = math.exp(sharpness * (work[1, pools[user]] - work[0, user]))
        work[2, pools[user]] += work[0, user]
    for user in range(gains.size):
        work[0, user] /= work[2, pools[user]]
    rate = 0.0
    for pool in range(count):
        rate += work[1, pool] - math.log(work[2, pool]) / sharpness
    return rate


@compiled
def round_with_feedback(
    radiated: ComplexArray,
    order: IntArray,
    slack: FloatArray,
    channels: ComplexArray,
    fields: ComplexArray,
    points: FloatArray,
    state_harmonics: ComplexArray,
    chosen: IntArray,
) -> None:
    """Round `radiated` (frames x N) into `chosen`, in each frame's `order` of elements.

    Each element first takes its least-squares share of undoing the error so far, given the
    elements still to come and how freely each may move (`slack`). `channels` and `fields` are
    scaled so that an error's cost is its power. The other arrays are those of `CodeResponses`.
    """
    elements, users, states = fields.shape
    filters = np.zeros((elements, users), np.complex128)
    inverse = np.zeros((users, users), np.complex128)
    error = np.zeros(users, np.complex128)
    distances = np.zeros(points.shape[2], np.float32)
    bits = distances.view(np.int32)
    for frame in range(len(radiated)):
        for user in range(users):
            error[user] = 0
            for other in range(users):
                inverse[user, other] = 1.0 if user == other else 0.0
        # Add the elements to (I + sum of slack h h^H)^-1 from the last, by rank-one updates.
        for place in range(elements - 1, -1, -1):
            element = order[frame, place]
            curvature = 1 / slack[frame, element]
            for user in range(users):
                solved = 0j
                for other in range(users):
                    solved += inverse[user, other] * channels[element, other]
                filters[element, user] = solved
                curvature += (channels[element, user].conjugate() * solved).real
            for user in range(users):
                scaled = filters[element, user] * (1 / curvature)
                for other in range(users):
                    inverse[user, other] -= scaled * filters[element, other].conjugate()
            for user in range(users):
                filters[element, user] *= 1 / curvature
        for element in order[frame]:
            target = radiated[frame, element]
            for user in range(users):
                target -= filters[element, user].conjugate() * error[user]
            code = _nearest(points[element % len(points)], target, distances, bits)
            chosen[frame, element] = code
            for user in range(users):
                error[user] -= channels[element, user] * radiated[frame, element]
                for state in range(states):
                    error[user] += fields[element, user, state] * state_harmonics[code, state]


@compiled
def descend(
    chosen: IntArray,
    errors: ComplexArray,
    channels: ComplexArray,
    fields: ComplexArray,
    points: FloatArray,
    state_harmonics: ComplexArray,
    sweeps: int,
) -> None:
    """Lower each frame's error power by changing one code of `chosen` (frames x N) at a time.

    `errors` (frames x K) holds minus the targets on entry, and the remaining errors on return.
    The other arrays are as for `round_with_feedback`.
    """
    elements, users, states = fields.shape
    changed = np.zeros(users, np.complex128)
    distances = np.zeros(points.shape[2], np.float32)
    bits = distances.view(np.int32)
    for frame in range(len(chosen)):
        error = errors[frame]
        for element in range(elements):
            code = chosen[frame, element]
            for user in range(users):
                for state in range(states):
                    error[user] += fields[element, user, state] * state_harmonics[code, state]
        for visit in range(sweeps * elements):
            element = visit % elements
            own, old = points[element % len(points)], chosen[frame, element]
            slope, curvature = 0j, 1e-300
            for user in range(users):
                slope += channels[element, user].conjugate() * error[user]
                curvature += _power(channels[element, user])
            best = complex(own[0, old], own[1, old]) - slope * (1 / curvature)
            new, rise = _nearest(own, best, distances, bits), 0.0
            for user in range(users):
                changed[user] = error[user]
                for state in range(states):
                    difference = state_harmonics[new, state] - state_harmonics[old, state]
                    changed[user] += fields[element, user, state] * difference
                rise += _power(changed[user]) - _power(error[user])
            if rise < 0:
                chosen[frame, element] = new
                for user in range(users):
                    error[user] = changed[user]


@inner
def _newton_step(
    channel: ComplexArray,
    received: ComplexArray,
    wanted: ComplexArray,
    gains: ComplexArray,
    powers: FloatArray,
    shares: FloatArray,
    frames: int,
) -> tuple[complex, float]:
    """The best change in what one element radiates in one frame, and the rate's curvature there."""
    slope, curvature = 0j, 1e-30
    for user in range(channel.size):
        per_total = shares[user] / (1 + powers[user])
        per_error = shares[user] / (1 + max(powers[user] - _power(gains[user]), 0.0))
        error = received[user] - gains[user] * wanted[user]
        slope += channel[user].conjugate() * (received[user] * per_total - error * per_error)
        unabsorbed = 1 - _power(wanted[user]) / frames  # the gain takes up the rest of a change
        curvature += _power(channel[user]) * (per_error * unabsorbed + per_total)
    return slope * (1 / curvature), curvature / frames


@compiled
def anneal(
    chosen: IntArray,
    received: ComplexArray,
    wanted: ComplexArray,
    pools: IntArray,
    curves: FloatArray,
    knots_per_nat: int,
    channels: ComplexArray,
    fields: ComplexArray,
    points: FloatArray,
    state_harmonics: ComplexArray,
    sharpness: float,
    temperatures: FloatArray,
    jitters: ComplexArray,
) -> None:
    """Improve `chosen` (frames x N) and its `received` (frames x K), one sweep a temperature.

    Each element in each frame is offered the code nearest to its Newton step plus a thermal
    jitter, and takes it unless the exact soft rate falls by more than `ACCEPTED_LOSS` temperatures.
    """
    elements, users, states = fields.shape
    frames = len(received)
    gains, new_gains = np.zeros(users, np.complex128), np.zeros(users, np.complex128)
    powers, new_powers = np.zeros(users), np.zeros(users)
    changes, shares, work = np.zeros(users, np.complex128), np.zeros(users), np.zeros((4, users))
    distances = np.zeros(points.shape[2], np.float32)
    bits = distances.view(np.int32)
    for frame in range(frames):
        for user in range(users):
            gains[user] += received[frame, user] * wanted[frame, user].conjugate() * (1 / frames)
            powers[user] += _power(received[frame, user]) / frames
    rate = _soft_rate(gains, powers, pools, curves, knots_per_nat, sharpness, work)
    for user in range(users):
        shares[user] = work[0, user] * work[3, user]
    visit = 0
    for temperature in temperatures:
        for element in range(elements):
            own = points[element % len(points)]
            for frame in range(frames):
                step, curvature = _newton_step(
                    channels[element], received[frame], wanted[frame], gains, powers, shares, frames
                )
                visit = (visit + 1) % jitters.size
                step += jitters[visit] * math.sqrt(temperature / curvature)
                old = chosen[frame, element]
                new = _nearest(own, complex(own[0, old], own[1, old]) + step, distances, bits)
                if new == old:
                    continue
                for user in range(users):
                    change, value = 0j, received[frame, user]
                    for state in range(states):
                        difference = state_harmonics[new, state] - state_harmonics[old, state]
                        change += fields[element, user, state] * difference
                    changes[user] = change
                    added_gain = change * wanted[frame, user].conjugate() * (1 / frames)
                    added_power = (_power(value + change) - _power(value)) / frames
                    new_gains[user] = gains[user] + added_gain
                    new_powers[user] = powers[user] + added_power
                new_rate = _soft_rate(
                    new_gains, new_powers, pools, curves, knots_per_nat, sharpness, work
                )
                if new_rate > rate - ACCEPTED_LOSS * temperature:
                    rate, chosen[frame, element] = new_rate, new
                    for user in range(users):
                        received[frame, user] += changes[user]
                        gains[user], powers[user] = new_gains[user], new_powers[user]
                        shares[user] = work[0, user] * work[3, user]


@compiled
def tabu_search(
    fields: ComplexArray, received: ComplexArray, pattern: IntArray, steps: int
) -> float:
    """Raise the weakest user's power by changing `pattern` in place, and return that power.

    `fields` is N x states x K, and `received` is what the pattern gives on entry. Each step makes
    the best single change, even a bad one, and may not be undone for a few steps.
    """
    elements, states, users = fields.shape
    current, free_from = pattern.copy(), np.zeros(elements, np.int64)
    best = 1e300
    for user in range(users):
        best = min(best, _power(received[user]))
    for step in range(steps):
        step_best, moved, moved_to = -1.0, -1, 0
        for element in range(elements):
            old = current[element]
            for state in range(states):
                if state == old:
                    continue
                to_beat = step_best if free_from[element] <= step else max(step_best, best)
                weakest = 1e300
                for user in range(users):
                    change = fields[element, state, user] - fields[element, old, user]
                    weakest = min(weakest, _power(received[user] + change))
                if weakest > to_beat:
                    step_best, moved, moved_to = weakest, element, state
        if moved < 0:
            continue
        for user in range(users):
            received[user] += fields[moved, moved_to, user] - fields[moved, current[moved], user]
        current[moved] = moved_to
        free_from[moved] = (
            step + 2 + (TENURE_STRIDE * step + moved) % min(TENURE_SPREAD, elements // 3 + 1)
        )
        if step_best > best * (1 + 1e-12):
            best = step_best
            for element in range(elements):
                pattern[element] = current[element]
    return best
