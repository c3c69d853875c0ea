"""Users who walk to and fro before the panel, in real time."""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from trtc_hw.arrays import FloatArray
from trtc_hw.sim.physics import World
from trtc_hw.sim.server import in_background

TURNING_DEG = 40.0  # A walker turns back at this azimuth, or where it began if that is further out.
_STEP_S = 0.01


def walked_m(start_m: FloatArray, deg_per_s: float, time_s: float) -> FloatArray:
    """A walker's position. It keeps its height and range, and is at its fastest on the axis."""
    x_m, y_m, z_m = start_m
    start, radius_m = math.atan2(x_m, z_m), math.hypot(x_m, z_m)
    swing = max(math.radians(TURNING_DEG), abs(start))
    azimuth = swing * math.sin(math.asin(start / swing) + math.radians(deg_per_s) * time_s / swing)
    return np.array([radius_m * math.sin(azimuth), y_m, radius_m * math.cos(azimuth)])


@contextmanager
def walking(world: World) -> Iterator[None]:
    """Keep the scene's `walking_users` moving until the block ends."""
    scene, starts_m, start_s = world.scene, world.user_positions_m, time.perf_counter()

    def walk(stop: threading.Event) -> None:
        while scene.walking_users and not stop.wait(_STEP_S):
            time_s = time.perf_counter() - start_s
            for user in scene.walking_users:
                world.move_user(user, walked_m(starts_m[user], scene.walk_deg_per_s, time_s))

    with in_background(walk):
        yield
