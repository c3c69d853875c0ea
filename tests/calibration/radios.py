"""Samples of a looping panel from a plain model that shares nothing with the simulator."""

import numpy as np


def noise(rng, count):
    return rng.standard_normal(2 * count).view(complex) / np.sqrt(2)


def looped(values, count, per_slot, start_slots):
    """The mean over each sample's time of a loop that holds each value for one slot."""
    sums = np.append(0, np.cumsum(values))
    loops, rest = np.divmod(start_slots + np.arange(count + 1) / per_slot, len(values))
    return np.diff(loops * sums[-1] + np.interp(rest, np.arange(len(sums)), sums)) * per_slot


def received(rng, field, rate_hz, *, offset_hz, db_hz=80, spike=0, image=0, walk_hz=13):
    """`db_hz` is a unit field's power over the noise density. `walk_hz` is per root second."""
    hz = offset_hz + np.cumsum(rng.normal(size=len(field))) * walk_hz / np.sqrt(rate_hz)
    white = rng.normal(size=len(field)) / np.sqrt(rate_hz) * (walk_hz > 0)
    phase = np.cumsum(2 * np.pi * hz / rate_hz + white) + rng.uniform(0, 7)
    samples = field * np.exp(1j * phase)
    samples += noise(rng, len(field)) * np.sqrt(rate_hz / 10 ** (db_hz / 10))
    return samples + image * samples.conj() + spike


def error_db(found, true):
    """What one complex factor leaves, over the variance of the truth."""
    left = true - found * np.vdot(found, true) / np.vdot(found, found)
    return 10 * np.log10(np.mean(abs(left) ** 2) / np.var(true))
