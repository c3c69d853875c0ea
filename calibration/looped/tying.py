"""Bringing a user's captures to one gain and phase, by the known patterns that each of them has."""

from dataclasses import replace

import numpy as np

from trtc_hw.calibration.looped.estimating import Estimate
from trtc_hw.calibration.looped.loop import KNOWN

# The known patterns may miss their first readings by this share of their power, and by this many
# times the variance that noise explains. Noise alone gets there about once in ten million.
_HARMLESS_MISS, _NOISE_MARGIN = 10 ** (-25 / 10), 5


def as_reference(estimate: Estimate, noise_per_hz: float) -> Estimate:
    """Scaled so that a reading's power is its ratio to this noise density, in hertz.

    The difference of the first two known patterns gets a phase of zero. Neither rule depends on the
    radio's gain or phase, so a later run on the same bench reads the same.
    """
    turn = np.exp(-1j * np.angle(estimate.values[0] - estimate.values[1]))
    return _mapped(estimate, complex(turn / np.sqrt(noise_per_hz)), 0)


def tied(estimate: Estimate, reference: Estimate) -> Estimate | None:
    """`estimate` in the gain and phase of `reference`; None if the known patterns disagree.

    For a carrier at 0 Hz a constant is fitted too, since it turns against the radio's spike.
    """
    new, old = estimate.values[:KNOWN], reference.values[:KNOWN]
    rough = np.var(old) / np.var(new)
    variances = reference.variances[:KNOWN] + rough * estimate.variances[:KNOWN]
    on_spike = estimate.on_spike or reference.on_spike
    new_mean, old_mean = (on_spike * np.average(each, weights=1 / variances) for each in (new, old))
    new, old = new - new_mean, old - old_mean
    # Both sets are noisy, and a regression of one on the other would make the gain too small.
    size = np.sqrt(np.sum(np.abs(old) ** 2 / variances) / np.sum(np.abs(new) ** 2 / variances))
    gain = complex(size * np.exp(1j * np.angle(np.vdot(new, old / variances))))
    allowed = _NOISE_MARGIN * variances + _HARMLESS_MISS * np.var(old)
    if np.sum(np.abs(old - gain * new) ** 2 / allowed) > KNOWN - 2:
        return None
    return _mapped(estimate, gain, complex(old_mean - gain * new_mean))


def averaged(first: Estimate, second: Estimate) -> Estimate:
    """Two tied captures of one batch, as one."""
    share = first.variances / (first.variances + second.variances)
    return replace(
        second,
        values=first.values + share * (second.values - first.values),
        variances=share * second.variances,
        heard_s=first.heard_s + second.heard_s,
    )


def _mapped(estimate: Estimate, gain: complex, constant: complex) -> Estimate:
    return replace(
        estimate,
        values=gain * estimate.values + constant,
        variances=abs(gain) ** 2 * estimate.variances,
        noise_per_hz=abs(gain) ** 2 * estimate.noise_per_hz,
    )
