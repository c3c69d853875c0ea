"""What every emulated spectrum analyser does to its input: a Gaussian filter, noise and a mixer."""

from collections.abc import Callable

import numpy as np

from trtc_hw.arrays import FloatArray
from trtc_hw.sim.channels import complex_normal
from trtc_hw.units import dbm_to_w

# The power in watts and the frequency in hertz of the carrier at the input, as it is now.
Input = Callable[[], tuple[float, float]]

_MIXER_LIMIT_W = 1e-3  # It compresses by 3 dB here.
_OVERLOAD_W = 0.25 * _MIXER_LIMIT_W


class FrontEnd:
    """`noise_dbm_per_hz` holds with 10 dB of attenuation. `others` are foreign carriers."""

    def __init__(self, carrier: Input, noise_dbm_per_hz: float, seed: int = 0) -> None:
        self.carrier, self.noise_dbm_per_hz = carrier, noise_dbm_per_hz
        self.others: list[tuple[float, float]] = []  # watts and hertz
        self.overloaded = False  # in the last sweep
        self.sweeps = 0
        self._rng = np.random.default_rng([seed, 2])

    def sweep_w(
        self, frequencies_hz: FloatArray, bandwidth_hz: float, attenuation_db: float
    ) -> FloatArray:
        """One sample of the power at each frequency. Those within a bandwidth share their noise."""
        self.sweeps += 1
        powers_w, tones_hz = np.array([self.carrier(), *self.others]).T
        mixer_w = powers_w.sum() / 10 ** (attenuation_db / 10)
        self.overloaded = bool(mixer_w > _OVERLOAD_W)
        passed = 2.0 ** -((2 * (frequencies_hz[:, None] - tones_hz) / bandwidth_hz) ** 2)
        signal_w = passed @ powers_w / (1 + mixer_w / _MIXER_LIMIT_W)
        cells = np.round((frequencies_hz - frequencies_hz[0]) / bandwidth_hz + self._rng.random())
        _, cell = np.unique(cells, return_inverse=True)
        noise = complex_normal(self._rng, int(cell[-1]) + 1)[cell]
        noise_w = dbm_to_w(self.noise_dbm_per_hz + attenuation_db - 10) * bandwidth_hz
        return np.asarray(np.abs(np.sqrt(signal_w) + np.sqrt(noise_w) * noise) ** 2)
