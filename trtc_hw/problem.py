"""The multigroup multicast problem: (P0) of Guo et al., arXiv 2507.18733."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from trtc_hw.arrays import ComplexArray, FloatArray, IntArray, complex_array, float_array, int_array
from trtc_hw.display import shown
from trtc_hw.errors import InputError
from trtc_hw.limits import MAX_ELEMENTS, MAX_USERS, check_limit

OBJECTIVES = ("sum", "max_min")


@shown("channels", "groups", "power_w", "noise_w", "objective")
@dataclass(frozen=True, init=False, eq=False)
class Problem:
    """Maximise a rate under a power limit for each element.

    `channels` is K x N, with `y = channels @ x`. `groups` gives each user's group, 0 to G-1.
    `power_w` is one value or one for each element (zero for a dead one), and `noise_w` one value
    or one for each user. All four are kept as read-only arrays.

    `objective` is "sum", the sum of each group's lowest rate, as in the paper, or "max_min", the
    lowest rate of all users.
    """

    channels: ComplexArray
    groups: IntArray
    power_w: FloatArray
    noise_w: FloatArray
    objective: str = "sum"

    def __init__(
        self,
        channels: ArrayLike,
        groups: ArrayLike,
        power_w: ArrayLike = 0.01,
        noise_w: ArrayLike = 1e-12,
        objective: str = "sum",
    ) -> None:
        if not isinstance(objective, str) or objective not in OBJECTIVES:
            raise InputError(f"objective must be one of {', '.join(OBJECTIVES)}, not {objective!r}")
        matrix = complex_array("channels", channels, ndim=2)
        users, elements = matrix.shape
        if matrix.size == 0:
            raise InputError(f"channels is empty: its shape is {matrix.shape}")
        check_limit("users (rows of channels)", users, MAX_USERS)
        check_limit("elements (columns of channels)", elements, MAX_ELEMENTS)
        power = _one_each("power_w", power_w, elements, "element")
        noise = _one_each("noise_w", noise_w, users, "user")
        if power.min() < 0:
            raise InputError(f"power_w must not be negative, but holds {power.min():g}")
        if noise.min() <= 0:
            raise InputError(f"noise_w must be above zero, but holds {noise.min():g}")
        object.__setattr__(self, "channels", matrix)
        object.__setattr__(self, "groups", group_labels(groups, users))
        object.__setattr__(self, "power_w", power)
        object.__setattr__(self, "noise_w", noise)
        object.__setattr__(self, "objective", objective)

    @property
    def user_count(self) -> int:
        return int(self.channels.shape[0])

    @property
    def element_count(self) -> int:
        return int(self.channels.shape[1])

    @property
    def group_count(self) -> int:
        return int(self.groups.max()) + 1


def group_labels(groups: ArrayLike, users: int) -> IntArray:
    """Check that there is one label for each user, and that they run from 0 with no gap."""
    labels = int_array("groups", groups, ndim=1)
    if labels.size != users:
        raise InputError(f"groups has {labels.size} labels, but there are {users} users")
    used = set(labels.tolist())
    if min(used) < 0:
        raise InputError(f"groups holds {min(used)}: labels count from 0")
    if max(used) >= len(used):
        empty = min(set(range(len(used))) - used)
        raise InputError(f"groups leaves group {empty} empty: labels count from 0 with no gap")
    return labels


def _one_each(name: str, value: ArrayLike, count: int, owner: str) -> FloatArray:
    array = float_array(name, value)
    if array.shape not in ((), (count,)):
        raise InputError(
            f"{name} must be one value, or one for each {owner} ({count}), "
            f"but its shape is {array.shape}"
        )
    filled = np.full(count, array)
    filled.flags.writeable = False
    return filled
