"""The hidden physical model of a simulated bench. Only emulators and tests may touch it."""

import re
import threading
import time
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from trtc_hw.arrays import ComplexArray, FloatArray, IntArray, float_array, whole_number
from trtc_hw.errors import InputError
from trtc_hw.geometry import direction, element_positions_m, spherical_wave
from trtc_hw.sim.channels import complex_normal, rician_channels
from trtc_hw.sim.scene import Scene
from trtc_hw.units import SPEED_OF_LIGHT_M_S, dbm_to_w

HORN_EXPONENT = 3  # the horn's field falls as cos(angle) to this power
USER_GAIN = 10.0  # a small horn, for line-of-sight users
PORT_MATCH = 0.1  # what any reflection parameter reads
BACK_LOBE = 1e-4  # a cell's gain towards a user beside or behind the panel, over its gain ahead


class World:
    """One draw of a `Scene`. Emulators call `latch` and `measure`; tests may read the rest."""

    def __init__(self, scene: Scene, clock: Callable[[], float] = time.perf_counter) -> None:
        self.scene = scene
        placing, cells, fading, self._noise = np.random.default_rng(scene.seed).spawn(4)
        self._elements_m = element_positions_m(scene.rows, scene.columns, scene.pitch_m)
        self.user_positions_m = _user_positions_m(scene, placing)
        if (panel := scene.panel) is None:
            self.incident = _feed_illumination(scene, self._elements_m)
            self.transmission = _cell_transmissions(scene, cells)
            self.channels = self._draw_channels(fading)
            typical = np.linalg.norm(self.channels * self.incident, axis=1)
            turns = np.exp(2j * np.pi * fading.random(scene.users))
            self.leakage: ComplexArray = 10 ** (scene.leakage_db / 20) * typical * turns
        else:  # Waves are then by port, and each transmission is an S-matrix.
            self.incident, self.transmission = panel.feed, panel.cells.copy()
            self.channels, self.leakage = panel.paths, panel.direct
        for element in scene.stuck_cells:
            stuck_state = cells.integers(scene.cell.state_count)
            self.transmission[element] = self.transmission[element, stuck_state]

        self.states: IntArray = np.zeros(scene.elements, dtype=np.int64)
        self.forbidden_latches = 0  # patterns in which a cell's lines were outside its table
        self._clock = clock
        self._lock = threading.Lock()
        self._born_s = self._latched_s = clock()
        self._before = self._after = self._cells_in(self.states)

    def latch(self, bits: IntArray) -> None:
        """Drive the bias lines: cell by cell, row by row, none inverted."""
        lines = np.reshape(bits, (self.scene.elements, 1, -1))
        matches = (lines == self.scene.cell.bias).all(axis=2)
        allowed, states = matches.any(axis=1), matches.argmax(axis=1)
        with self._lock:
            now_s = self._clock()
            self._before = self._cells_at(now_s)
            self._after = (self._cells_in(states).T * allowed).T
            self._latched_s, self.states = now_s, states
            self.forbidden_latches += not allowed.all()

    def let_settle(self, seconds: float) -> None:
        """Let the cells settle for this long at once, as they do while a controller waits."""
        with self._lock:
            self._latched_s -= seconds

    def measure(
        self, parameter: str, frequencies_hz: FloatArray, power_dbm: float, if_bandwidth_hz: float
    ) -> ComplexArray:
        """One noisy sweep of an S-parameter, such as "S21", with the panel as it is now."""
        with self._lock:
            now_s = self._clock()
            cells = self._cells_at(now_s)
        low, high = sorted(_ports(parameter))
        if low == 1 and 2 <= high < self.scene.users + 2:
            clean = self._drift(now_s) * self._transfer(cells, high - 2, frequencies_hz)
        else:
            clean = np.full(len(frequencies_hz), PORT_MATCH * (low == high), dtype=complex)
        noise_std = self.noise_std(power_dbm, if_bandwidth_hz)
        return clean + noise_std * complex_normal(self._noise, len(frequencies_hz))

    def noise_std(self, power_dbm: float, if_bandwidth_hz: float) -> float:
        noise_w = dbm_to_w(self.scene.vna_noise_dbm_per_hz) * if_bandwidth_hz
        return float(np.sqrt(noise_w / dbm_to_w(power_dbm)))

    def true_readings(self, patterns: IntArray) -> ComplexArray:
        """The settled, noise-free readings (..., users) of patterns (..., elements) at time 0."""
        return np.asarray(self.leakage + self._radiated(self._cells_in(patterns)) @ self.channels.T)

    def true_responses(self) -> ComplexArray:
        """Users x elements x states, without coupling, centred over the states as a fit's are."""
        if self.scene.panel is not None:
            raise InputError("a solved panel is not a sum over cells: use true_readings")
        centred = self.transmission - self.transmission.mean(axis=1, keepdims=True)
        return np.asarray((self.channels * self.incident)[:, :, None] * centred)

    def redraw_channels(self, seed: int) -> None:
        """Draw the users' channels again, as if something in the room had moved."""
        self.channels = self._draw_channels(np.random.default_rng(seed))

    def turn(self, azimuth_deg: float, elevation_deg: float = 0.0) -> None:
        """Turn the panel and its feed until it sees user 0 in this direction.

        The other users stand still in the room, so the panel sees them turn by as much.
        """
        x_m, y_m, z_m = self.user_positions_m[0]
        now_deg = np.degrees([np.arctan2(x_m, z_m), np.arctan2(y_m, np.hypot(x_m, z_m))])
        rotation = _facing(*now_deg).T @ _facing(azimuth_deg, elevation_deg)
        self._place_users(self.user_positions_m @ rotation)

    def move_user(self, user: int, position_m: ArrayLike) -> None:
        """Put one user at x, y, z from the panel's centre."""
        point_m = float_array("position_m", position_m, ndim=1)
        if point_m.shape != (3,) or not point_m[2] > 0:
            raise InputError("a user's position is x, y, z in metres, with z above zero")
        users_m = self.user_positions_m.copy()
        users_m[whole_number("user", user, 0, self.scene.users - 1)] = point_m
        self._place_users(users_m)

    def _place_users(self, users_m: FloatArray) -> None:
        """Each path changes as it would in free space, so the echoes move with their user."""
        if self.scene.panel is not None:
            raise InputError("a solved panel is known only at its own users' positions")
        feed_m, frequency_hz = np.array([self.scene.feed_position_m]), self.scene.frequency_hz
        before, after = (
            (self._free_space(points_m), spherical_wave(feed_m, points_m, frequency_hz)[:, 0])
            for points_m in (self.user_positions_m, users_m)
        )
        with self._lock:
            self.channels = self.channels * after[0] / before[0]
            self.leakage = self.leakage * after[1] / before[1]
            self.user_positions_m = users_m

    def _free_space(self, users_m: FloatArray) -> ComplexArray:
        cosines = np.maximum(_cosines(self._elements_m, users_m) * (users_m[:, 2:] > 0), BACK_LOBE)
        wave = spherical_wave(self._elements_m, users_m, self.scene.frequency_hz)
        return np.asarray(np.sqrt(USER_GAIN * _element_gain(cosines)) * wave)

    def _draw_channels(self, rng: np.random.Generator) -> ComplexArray:
        scene, users_m = self.scene, self.user_positions_m
        if scene.panel is not None:
            turns = np.exp(2j * np.pi * rng.random(scene.panel.paths.shape))
            return np.asarray(scene.panel.paths * turns)
        if scene.channel == "rician":
            return rician_channels(rng, self._elements_m, users_m, scene.frequency_hz)
        return self._free_space(users_m)

    def _cells_in(self, states: IntArray) -> ComplexArray:
        return np.asarray(self.transmission[np.arange(self.scene.elements), states])

    def _cells_at(self, now_s: float) -> ComplexArray:
        if self.scene.settling_s == 0:
            return self._after
        left = np.exp(-(now_s - self._latched_s) / self.scene.settling_s)
        return np.asarray(self._after + left * (self._before - self._after))

    def _radiated(self, cells: ComplexArray) -> ComplexArray:
        """Each cell passes the feed's wave, and a share of what its neighbours passed."""
        if self.scene.panel is not None:
            return self.scene.panel.radiated(cells)
        passed = cells * self.incident
        coupling = 10 ** (self.scene.coupling_db / 20)
        if coupling == 0:
            return passed
        grid = passed.reshape(*passed.shape[:-1], self.scene.rows, self.scene.columns)
        nearby = np.zeros_like(grid)
        nearby[..., 1:, :] += grid[..., :-1, :]
        nearby[..., :-1, :] += grid[..., 1:, :]
        nearby[..., 1:] += grid[..., :-1]
        nearby[..., :-1] += grid[..., 1:]
        # The sign is the phase of the half wavelength between neighbours.
        return np.asarray(passed - coupling * cells * nearby.reshape(passed.shape))

    def _transfer(self, cells: ComplexArray, user: int, frequencies_hz: FloatArray) -> ComplexArray:
        paths = self.channels[user] * self._radiated(cells)
        offsets_hz = np.asarray(frequencies_hz) - self.scene.frequency_hz
        if not offsets_hz.any():
            return np.full(len(offsets_hz), self.leakage[user] + paths.sum())
        paths = paths.reshape(self.scene.elements, -1).sum(axis=1)  # over each cell's ports
        ends_m = np.array([self.scene.feed_position_m, self.user_positions_m[user]])
        lengths_m = np.linalg.norm(self._elements_m - ends_m[:, None], axis=2).sum(axis=0)
        delays = np.exp(-2j * np.pi * np.outer(offsets_hz, lengths_m) / SPEED_OF_LIGHT_M_S)
        return np.asarray(self.leakage[user] * delays[:, 0] + delays @ paths)

    def _drift(self, now_s: float) -> complex:
        age_s = now_s - self._born_s
        gain = 10 ** (self.scene.drift_db_per_s * age_s / 20)
        return complex(gain * np.exp(1j * np.radians(self.scene.drift_deg_per_s * age_s)))


def _ports(parameter: str) -> tuple[int, int]:
    match = re.fullmatch(r"S(\d)(\d)|S(\d+)_(\d+)", parameter.upper())
    if match is None:
        raise ValueError(f"{parameter!r} is not an S-parameter")
    receiver, source = (int(port) for port in match.groups() if port)
    return receiver, source


def _user_positions_m(scene: Scene, rng: np.random.Generator) -> FloatArray:
    if scene.panel is not None:
        return scene.panel.users_m
    if scene.user_positions_m is not None:
        return np.array(scene.user_positions_m, dtype=float)
    range_m, azimuth_deg, elevation_deg = rng.uniform(
        (3, -60, -15), (6, 60, 15), (scene.users, 3)
    ).T
    return np.asarray(range_m[:, None] * direction(azimuth_deg, elevation_deg))


def _facing(azimuth_deg: float, elevation_deg: float) -> FloatArray:
    """Three rows: the unit vectors to the right of a direction, above it, and along it."""
    return direction(
        [azimuth_deg + 90, azimuth_deg, azimuth_deg], [0, elevation_deg + 90, elevation_deg]
    )


def _cosines(elements_m: FloatArray, points_m: FloatArray) -> FloatArray:
    """The cosine of the angle between the panel's axis and each path, (..., elements)."""
    offsets_m = points_m[..., None, :] - elements_m
    return np.asarray(np.abs(offsets_m[..., 2]) / np.linalg.norm(offsets_m, axis=-1))


def _element_gain(cosines: FloatArray) -> FloatArray:
    return np.pi * cosines  # the aperture gain of a half-wavelength square


def _feed_illumination(scene: Scene, elements_m: FloatArray) -> ComplexArray:
    feed_m = np.array(scene.feed_position_m)
    cosines = _cosines(elements_m, feed_m)
    horn_gain = 2 * (2 * HORN_EXPONENT + 1) * cosines ** (2 * HORN_EXPONENT)
    wave = spherical_wave(elements_m, feed_m, scene.frequency_hz)
    return np.asarray(np.sqrt(horn_gain * _element_gain(cosines)) * wave)


def _cell_transmissions(scene: Scene, rng: np.random.Generator) -> ComplexArray:
    """Elements x states: the nominal cell, each state's own error, and each element's."""
    states = scene.cell.state_count
    shape = scene.elements, states
    gain_db = rng.normal(0, scene.spread_db, shape) - scene.state_loss_db * rng.uniform(
        0.8, 1.2, states
    )
    phase_deg = rng.normal(0, scene.spread_deg, shape) + rng.normal(
        0, scene.state_phase_error_deg, states
    )
    gain, turn = 10 ** (gain_db / 20), np.exp(1j * np.radians(phase_deg))
    return np.asarray(scene.cell.transmission * gain * turn)
