"""What real radios do to a signal, and presets for common ones. docs/radios.md lists them."""

import math
from dataclasses import dataclass, replace

import numpy as np

from trtc_hw.arrays import FloatArray
from trtc_hw.errors import InputError

# The oscillator's phase is drawn at this interval. The presets' moves by 0.01 rad in that time.
_WANDER_STEP_S = 1e-4


@dataclass(frozen=True, kw_only=True)
class Impairments:
    """One kind of radio. The defaults describe a perfect one that shares the source's reference."""

    error_ppm: float = 0.0  # each user's radio is off by half of this to all of it, either way
    # The one-sided spectrum of the fractional frequency is white_fm + walk_fm / f^2.
    white_fm: float = 0.0
    walk_fm: float = 0.0
    drift_ppm_per_s: float = 0.0
    jitter_deg: float = 0.0  # the synthesiser's RMS phase noise, spread over 100 kHz either side
    image_db: float = -math.inf
    spike_db: float = -math.inf  # at 0 Hz, relative to a random pattern's power
    bits: int | None = None  # None: the samples are neither rounded nor clipped
    headroom_db: float = 6.0  # from the strongest beam to full scale; below 0, beams overload it
    lowest_rate_hz: float = 0.0

    # Trouble that no preset has. Events come at random times, at these mean rates.
    swapped: bool = False  # I and Q
    gaps_per_s: float = 0.0  # of samples that are dropped without a mark
    gap_samples: int = 1000
    gain_steps_per_s: float = 0.0  # a gain control that hunts between two settings
    gain_step_db: float = 3.0
    bursts_per_s: float = 0.0  # of wideband interference
    burst_db: float = 10.0  # relative to a random pattern's power
    burst_s: float = 1e-3
    echo_db: float = -math.inf  # off something that moves, relative to the steady path
    echo_doppler_hz: float = 10.0


_B200_LOCKED = Impairments(jitter_deg=1.5, image_db=-35, spike_db=-10, bits=12, lowest_rate_hz=2e5)
_B200 = replace(_B200_LOCKED, error_ppm=3, white_fm=1.7e-21, walk_fm=2.8e-19)
_CRYSTAL = replace(_B200, drift_ppm_per_s=2 / 600)
_EIGHT_BITS = replace(_CRYSTAL, jitter_deg=3, bits=8)
PRESETS = {
    "ideal": Impairments(),
    "b200_locked": _B200_LOCKED,
    "b200": _B200,
    "pluto": replace(_CRYSTAL, error_ppm=25, lowest_rate_hz=521e3),
    "hackrf": replace(_EIGHT_BITS, error_ppm=20, image_db=-25, spike_db=10, lowest_rate_hz=2e6),
    "rtl_sdr": replace(_EIGHT_BITS, error_ppm=30, image_db=-math.inf, lowest_rate_hz=225e3),
}


def impairments_of(radio: str | Impairments) -> Impairments:
    if isinstance(radio, Impairments):
        return radio
    if radio.lower() not in PRESETS:
        raise InputError(f"the radio must be one of {', '.join(PRESETS)}, not {radio!r}")
    return PRESETS[radio.lower()]


class Oscillator:
    """The wander of one radio's carrier phase, as one process that goes on through all captures."""

    def __init__(self, kind: Impairments, carrier_hz: float, rng: np.random.Generator) -> None:
        self._white_hz = carrier_hz * math.sqrt(kind.white_fm / (2 * _WANDER_STEP_S))
        self._walk_hz = carrier_hz * math.pi * math.sqrt(2 * kind.walk_fm * _WANDER_STEP_S)
        self._drift_hz = carrier_hz * 1e-6 * kind.drift_ppm_per_s * _WANDER_STEP_S
        self._rng, self._hz = rng, 0.0
        self._first, self._turns = 0, np.zeros(1)  # the phase at each step from `_first` on

    def turns(self, times_s: FloatArray) -> FloatArray | float:
        """The phase at rising times, none of which is before the last call's."""
        if not (self._white_hz or self._walk_hz or self._drift_hz):
            return 0.0
        steps = times_s / _WANDER_STEP_S
        if (lacking := int(steps[-1]) + 2 - self._first - len(self._turns)) > 0:
            white, walk = self._rng.standard_normal((lacking, 2)).T
            hz = self._hz + np.cumsum(self._walk_hz * walk + self._drift_hz)
            turned = np.cumsum(hz + self._white_hz * white) * _WANDER_STEP_S
            self._hz, self._turns = hz[-1], np.append(self._turns, self._turns[-1] + turned)
        past = max(int(steps[0]) - self._first, 0)
        self._first, self._turns = self._first + past, self._turns[past:]
        return np.asarray(np.interp(steps, self._first + np.arange(len(self._turns)), self._turns))
