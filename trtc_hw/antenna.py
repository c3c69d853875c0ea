"""An antenna's figures, from its levels against angle or frequency.

A figure that the samples cannot show is None, and comes with the reason.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from trtc_hw.arrays import FloatArray, float_array, positive_number
from trtc_hw.errors import InputError
from trtc_hw.units import wavelength_m

# Figures are interpolated by parabolas. A sidelobe is nearest to one in amplitude, and a main lobe
# in the root of that. For the width of a main lobe that spans two steps, the root errs by under 1%,
# and amplitude or dB by 7%.
_EDGE = 10 ** (-3 / 40)  # 3 dB down, in the root of amplitude
# A lobe must span this many steps to be resolved. Two samples astride a far narrower lobe give it
# an apparent width of up to 1.6 steps.
_STEPS_PER_WIDTH = 2
# Steps of up to this share of the aperture's narrowest beam cannot be fooled in that way.
_SAFE_STEP = 0.8
# A minimum is the lowest sample within this share of the beamwidth. Without such a reach, noise on
# the flank of a finely stepped lobe would end the lobe.
_MINIMUM_REACH = 1 / 8
TWIN_DB = -1.0  # Noise or an echo may decide which of two lobes this close in level is the higher.

# The first sample that is 3 dB under the peak, and where that level is crossed. If there is no such
# sample, it is the last one, and None.
_Edge = tuple[int, float | None]


@dataclass(frozen=True)
class Cut:
    """The figures of one cut. `reasons` says, by name, why each missing one is None."""

    peak_deg: float | None = None
    peak_db: float | None = None
    beamwidth_deg: float | None = None  # at -3 dB
    sidelobe_db: float | None = None  # the highest level beyond the main lobe's minima, less peak
    sidelobe_deg: float | None = None
    reasons: dict[str, str] = field(default_factory=dict)
    cautions: tuple[str, ...] = ()  # about the figures that are given


@dataclass(frozen=True)
class Bandwidth:
    """The band around a sweep's highest level that stays within 3 dB of it."""

    bandwidth_hz: float | None = None
    low_hz: float | None = None
    high_hz: float | None = None
    reason: str | None = None  # why `bandwidth_hz` is None


def cut_figures(
    angles_deg: ArrayLike,
    level_db: ArrayLike,
    *,
    narrowest_deg: float | None = None,
    aim_deg: float | None = None,
) -> Cut:
    """The peak, beamwidth and highest sidelobe of a cut, interpolated between its angles.

    The angles may be uneven, and in any order. `narrowest_deg`, from `narrowest_beam_deg`, lets
    coarse steps be judged by what the aperture can do, and not by the samples alone. `aim_deg`
    keeps a sidelobe from passing for a beam that was aimed beyond the angles.
    """
    angles, amplitude, top_db = _samples("angles_deg", angles_deg, level_db)
    if narrowest_deg is not None:
        positive_number("narrowest_deg", narrowest_deg)
    if aim_deg is not None:
        float_array("aim_deg", aim_deg, ndim=0)
    top = int(amplitude.argmax())
    if len(angles) < 3:
        return _cut({}, "a cut needs at least three angles")
    # Along one lobe, the level rises once and falls once. Noise alone goes much further.
    wanders = np.abs(np.diff(amplitude)).sum() >= 3 * np.ptp(amplitude)
    if wanders and amplitude.min() > _EDGE**2:
        spread_db = 20 * np.log10(1 / amplitude.min())
        return _cut({}, f"the level varies by only {spread_db:.1f} dB, and shows no lobe")
    if amplitude[[0, -1]].max() == amplitude[top]:
        edge_deg = angles[0 if amplitude[0] == amplitude[top] else -1]
        return _cut({}, f"the level is highest at the scan's edge, {edge_deg:g} degrees")

    peak_deg, peak, (first, low), (last, high) = _main_lobe(angles, amplitude)
    found = {"peak_deg": peak_deg, "peak_db": top_db + 20 * float(np.log10(peak))}
    step_deg = float(np.diff(angles[first : last + 1]).max())
    width_deg = (angles[-1] if high is None else high) - (angles[0] if low is None else low)
    resolved = width_deg >= _STEPS_PER_WIDTH * step_deg
    coarse = f"steps of {step_deg:.3g} degrees are too coarse"
    if narrowest_deg and step_deg > 2 * narrowest_deg:
        return _cut({}, f"{coarse}: a beam of {narrowest_deg:.1f} degrees fits between them")
    aimed_beyond = aim_deg is not None and not angles[0] <= aim_deg <= angles[-1]
    if aimed_beyond and abs(peak_deg - (aim_deg or 0)) > width_deg:
        return _cut({}, f"the beam was aimed beyond the scan's edge, at {aim_deg:g} degrees")
    if low is None or high is None:
        edge_deg = angles[0 if low is None else -1]
        return _cut(found, f"the main lobe runs off the scan's edge at {edge_deg:g} degrees")
    if not (resolved or step_deg <= _SAFE_STEP * (narrowest_deg or 0) <= width_deg):
        return _cut(found, f"{coarse} for the main lobe")
    found["beamwidth_deg"] = float(width_deg)
    if not resolved:
        return _cut(found, f"{coarse} for the sidelobes")

    reach_deg = _MINIMUM_REACH * width_deg
    left = _minimum(angles, amplitude, range(first, 0, -1), reach_deg)
    right = _minimum(angles, amplitude, range(last, len(angles) - 1), reach_deg)
    beyond = [*range(left or 0), *range((right or len(angles)) + 1, len(angles))]
    if not beyond:
        return _cut(found, "the angles reach neither of the main lobe's minima")
    lobe_deg, lobe = max((_summit(angles, amplitude, i) for i in beyond), key=lambda at: at[1])
    # Interpolation may lift a twin of the main lobe a little above it.
    lobe_db = min(20 * float(np.log10(lobe / peak)), 0.0)
    cautions = {
        "the angles reach the sidelobes on one side only": left is None or right is None,
        "the highest sidelobe is at the scan's edge, and may rise beyond it": (
            lobe_deg in angles[[0, -1]]
        ),
        "some steps are coarse enough to miss a sidelobe": (
            _STEPS_PER_WIDTH * np.diff(angles).max() > width_deg
        ),
        f"a second lobe, at {lobe_deg:.1f} degrees, is about as high": lobe_db > TWIN_DB,
    }
    return Cut(
        peak_deg,
        found["peak_db"],
        found["beamwidth_deg"],
        lobe_db,
        lobe_deg,
        cautions=tuple(text for text, holds in cautions.items() if holds),
    )


def bandwidth(frequencies_hz: ArrayLike, level_db: ArrayLike) -> Bandwidth:
    """The 3 dB bandwidth of a sweep. An edge that lies within the sweep is given even so."""
    frequencies, amplitude, _ = _samples("frequencies_hz", frequencies_hz, level_db)
    _, _, (first, low), (last, high) = _main_lobe(frequencies, amplitude)
    if low is None or high is None:
        end = "either end" if low is high else f"the {'low' if low is None else 'high'} end"
        return Bandwidth(None, low, high, f"the level does not fall by 3 dB at {end} of the sweep")
    if high - low < _STEPS_PER_WIDTH * np.diff(frequencies[first : last + 1]).max():
        return Bandwidth(reason="the sweep's points are too far apart for so narrow a band")
    return Bandwidth(high - low, low, high)


def aperture_efficiency(gain_dbi: float, area_m2: float, frequency_hz: float) -> float:
    """A gain, as a share of that of a lossless and evenly lit aperture of this area."""
    wavelength = wavelength_m(positive_number("frequency_hz", frequency_hz))
    most = 4 * np.pi * positive_number("area_m2", area_m2) / wavelength**2
    return float(10 ** (float_array("gain_dbi", gain_dbi, ndim=0) / 10) / most)


def narrowest_beam_deg(length_m: float, frequency_hz: float) -> float:
    """The 3 dB width, at broadside, of an evenly lit aperture of this length."""
    wavelength = wavelength_m(positive_number("frequency_hz", frequency_hz))
    return float(np.degrees(0.886 * wavelength / positive_number("length_m", length_m)))


def _cut(found: dict[str, float], reason: str) -> Cut:
    """The figures that were found, and one reason for all the others."""
    names = "peak_deg", "peak_db", "beamwidth_deg", "sidelobe_db", "sidelobe_deg"
    a, b, c, d, e = map(found.get, names)
    return Cut(a, b, c, d, e, {name: reason for name in names if name not in found})


def _samples(
    name: str, places: ArrayLike, level_db: ArrayLike
) -> tuple[FloatArray, FloatArray, float]:
    """The places in rising order, their amplitudes relative to the highest, and its level."""
    axis, levels = float_array(name, places, ndim=1), float_array("level_db", level_db, ndim=1)
    if len(axis) != len(levels) or not len(axis):
        raise InputError(
            f"{name} and level_db must have the same length, of at least 1, but have "
            f"{len(axis)} and {len(levels)} values"
        )
    order = axis.argsort()
    if (twice := np.diff(axis[order]) == 0).any():
        raise InputError(f"{name} has {axis[order][twice.argmax()]:g} twice")
    return axis[order], 10 ** ((levels[order] - levels.max()) / 20), float(levels.max())


def _summit(axis: FloatArray, values: FloatArray, index: int) -> tuple[float, float]:
    """The top of a parabola through a local maximum and its neighbours, or else the sample."""
    place, height = float(axis[index]), float(values[index])
    if not 0 < index < len(axis) - 1:
        return place, height
    before, after = np.diff(axis[index - 1 : index + 2])
    rise, fall = (height - values[[index - 1, index + 1]]) / (before, after)
    if min(rise, fall) < 0 or rise + fall == 0:
        return place, height
    bend = (rise + fall) / (before + after)
    shift = (rise / bend - before) / 2
    # Beside a far longer step, noise on the short one would throw the parabola anywhere.
    if abs(shift) > min(before, after):
        return place, height
    return place + float(shift), height + float(bend * shift**2)


def _main_lobe(axis: FloatArray, amplitude: FloatArray) -> tuple[float, float, _Edge, _Edge]:
    """The place and amplitude of the peak, and the edges below and above it."""
    root, top = np.sqrt(amplitude), int(amplitude.argmax())
    place, height = _summit(axis, root, top)
    # A receiver that reads whole dB, or one that saturates, flattens the top. Its middle counts.
    lobes = np.cumsum(root < _EDGE * root[top])
    last = np.flatnonzero((root == root[top]) & (lobes == lobes[top]))[-1]
    if last > top + 1:
        place, height = float(axis[top] + axis[last]) / 2, float(root[top])

    def edge(way: int, end: int) -> _Edge:
        level = _EDGE * height
        outer = next((i for i in range(top + way, end + way, way) if root[i] < level), None)
        if outer is None:
            return end, None
        near = [i for i in (outer, outer - way, outer - 2 * way) if 0 <= i < len(axis)]
        curve = np.polynomial.Polynomial.fit(axis[near], root[near], len(near) - 1)
        places = np.linspace(axis[outer - way], axis[outer], 1001)
        return outer, float(places[np.abs(curve(places) - level).argmin()])

    return place, height**2, edge(-1, 0), edge(1, len(axis) - 1)


def _minimum(
    angles: FloatArray, amplitude: FloatArray, outwards: range, reach_deg: float
) -> int | None:
    """The first sample, going outwards, that is no higher than those just beyond it."""
    for index in outwards:
        offsets_deg = (angles - angles[index]) * outwards.step
        ahead = (offsets_deg > 0) & (offsets_deg <= reach_deg)
        ahead[index + outwards.step] = True
        if amplitude[index] <= amplitude[ahead].min():
            return index
    return None
