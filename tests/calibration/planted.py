"""Planted truths for the calibration tests."""

import numpy as np

from trtc_hw.sim.channels import complex_normal
from trtc_hw.sim.physics import World
from trtc_hw.sim.scene import Scene


class Planted:
    """Any response of each tile in each state, with a mean power of 1 over random patterns."""

    def __init__(self, tiles=16, states=2, users=3, seed=0):
        self.rng = np.random.default_rng([seed, 7])
        responses = complex_normal(self.rng, users, tiles, states)
        responses -= responses.mean(axis=2, keepdims=True)
        power = np.mean(np.abs(responses) ** 2, axis=2).sum(axis=1)
        self.responses = responses / np.sqrt(power)[:, None, None]
        self.leakage = 0.3 * complex_normal(self.rng, users)

    def read(self, patterns, snr_db=np.inf):
        tiles = np.arange(self.responses.shape[1])
        clean = self.leakage + self.responses[:, tiles, patterns].sum(axis=2).T
        return self.noisy(clean, snr_db)

    def noisy(self, readings, snr_db):
        return readings + 10 ** (-snr_db / 20) * complex_normal(self.rng, *readings.shape)

    def error(self, calibration):
        """The mean squared error of a response, apart from each user's common phase."""
        overlap = np.sum(calibration.responses * self.responses.conj(), axis=(1, 2), keepdims=True)
        aligned = calibration.responses * np.exp(-1j * np.angle(overlap))
        return np.mean(np.abs(aligned - self.responses) ** 2)


def simulated(side=4, **scene):
    return World(Scene(rows=side, columns=side, **scene))


def read_world(world, patterns, snr_db=30.0):
    signal = np.mean(np.abs(world.true_responses()) ** 2, axis=2).sum(axis=1)
    clean = world.true_readings(patterns)
    noise = complex_normal(np.random.default_rng([world.scene.seed, len(patterns)]), *clean.shape)
    return clean + np.sqrt(signal * 10 ** (-snr_db / 10)) * noise


def lagging(readings, share):
    """Each reading holds `share` of the one before it."""
    return (1 - share) * readings + share * np.roll(readings, 1, axis=0)


def db(ratio):
    return 10 * np.log10(ratio)
