"""Angles as users give them: numbers, or text such as "-60:60:2.5" or "-30,0,20"."""

import math

import numpy as np
from numpy.typing import ArrayLike

from trtc_hw.arrays import FloatArray, float_array
from trtc_hw.errors import InputError
from trtc_hw.limits import check_limit

Angles = str | ArrayLike

_MOST_ANGLES = 100_000
_DIGITS = 6  # A range is rounded to these, so that 0.1 + 0.2 is 0.3 to a positioner and in a log.


def angles_of(what: str, given: Angles, limit_deg: float) -> FloatArray:
    """The angles in the order given. `what` is their name, as a plural noun."""
    if isinstance(given, str):
        given = np.concatenate([_part(what, part) for part in given.split(",")])
    angles = np.atleast_1d(float_array(f"the {what}", given)) + 0.0  # The sum turns -0 into 0.
    if angles.ndim > 1 or not angles.size:
        raise InputError(f"the {what} must be a list of at least one angle")
    check_limit(what, angles.size, _MOST_ANGLES)
    if (outside := np.abs(angles) > limit_deg).any():
        raise InputError(
            f"the {what} must lie from -{limit_deg:g} to {limit_deg:g} degrees, "
            f"but one is {angles[outside][0]:g}"
        )
    values, counts = np.unique(angles, return_counts=True)
    if counts.max() > 1:
        raise InputError(f"the {what} have {values[counts.argmax()]:g} more than once")
    return angles


def _part(what: str, text: str) -> FloatArray:
    """One angle, or FIRST:LAST:STEP with both ends. The last step is shorter if need be."""
    try:
        numbers = [float(number) for number in text.split(":")]
    except ValueError:
        numbers = []
    if len(numbers) not in (1, 3) or not all(map(math.isfinite, numbers)):
        raise InputError(
            f"the {what} are degrees, as in -30,0,20 or FIRST:LAST:STEP, but {text!r} is neither"
        )
    if len(numbers) == 1:
        return np.array(numbers)
    first, last, step = numbers
    if step == 0 or (step < 0 and last > first):
        raise InputError(f"the {what} {text} never get from {first:g} to {last:g} by that step")
    steps = abs((last - first) / step)
    if steps > _MOST_ANGLES:
        raise InputError(f"{text} gives more {what} than the limit of {_MOST_ANGLES:,}")
    inner = first + math.copysign(step, last - first) * np.arange(math.ceil(round(steps, _DIGITS)))
    return np.append(inner, last).round(_DIGITS)
