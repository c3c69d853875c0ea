"""Choosing a pattern for a direction, a spot or some users. No device is opened."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from trtc_hw.app.aperture import aperture_of, calibrated_users, check_responds, user_index
from trtc_hw.app.bench import Bench
from trtc_hw.app.results.result import Result
from trtc_hw.arrays import ComplexArray, FloatArray, IntArray
from trtc_hw.beam import Beam
from trtc_hw.calibration import Calibration
from trtc_hw.calibration.model import fit_error_power
from trtc_hw.display import shown
from trtc_hw.drivers.files.logs.patterns import format_patterns
from trtc_hw.errors import InputError
from trtc_hw.mapping.model.polygons import largest_sum
from trtc_hw.mapping.nulling import random_power, serve_and_null
from trtc_hw.units import power_db

_SHALLOW_DB = 20.0  # A null that is less deep than this has a finding, which says why.
# Two channels with this squared correlation are so alike that even a panel with any phase and
# amplitude would give up 1 dB at one of them to null the other.
_ALIKE, _COSTLY_DB = 0.2, 1.0
_AIM = "the beam's aim"  # in a finding, for a direction or a spot


@dataclass(frozen=True)
class ServedUser:
    name: str
    gain_db: float  # predicted, over this user's mean level under random patterns
    loss_db: float  # under the best pattern for this user alone


@dataclass(frozen=True)
class Null:
    """Depths are under the user's mean level with random patterns, and None if not known."""

    name: str
    depth_db: float | None  # to expect: the model's level and its error, added as powers
    limit_db: float | None  # that the calibration's error alone allows


@shown("pattern", "states", "beam", "reference", "users", "nulls", "notes")
@dataclass(frozen=True, eq=False)
class Steered:
    states: IntArray  # rows x columns, seen from the front
    simulated: bool
    beam: Beam | None = None  # where the pattern is predicted to point; None if aimed at users
    pattern: str = ""  # as a pattern log spells it
    reference: str | None = None  # the user whose calibration was carried to the aim
    users: tuple[ServedUser, ...] = ()
    nulls: tuple[Null, ...] = ()
    findings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()  # what the calibration could not check


def aim(
    bench: Bench,
    calibration: Result | None = None,
    *,
    direction_deg: tuple[float, float] | None = None,
    focus_m: tuple[float, float, float] | None = None,
    users: Sequence[str] = (),
    nulls: Sequence[str] = (),
    reference: str | None = None,
) -> Steered:
    """The pattern that `steer` would latch. It is simulated if the calibration is."""
    users, nulls = _names(users), _names(nulls)
    pointed = direction_deg is not None or focus_m is not None or not (users or nulls)
    if pointed and users:
        raise InputError("aim at users, or at a direction or a spot, but not at both")
    if reference is not None and not pointed:
        raise InputError("a reference user serves only to aim at a direction or a spot")
    if both := [name for name in users if name in nulls]:
        raise InputError(f"{both[0]!r} cannot be both served and nulled")
    model = _UserModel.of(bench, calibration, users, nulls) if users or nulls else None
    aperture = aperture_of(bench, calibration, reference) if pointed else None
    if model is None:
        assert aperture is not None
        states = aperture.pattern(direction_deg, focus_m)
    else:
        if aperture is not None:
            model = replace(model, towards=aperture.responses(direction_deg, focus_m))
        states = model.pattern()
    return Steered(
        states.reshape(bench.settings.surface.rows, -1),
        simulated=calibration is not None and calibration.simulated,
        beam=aperture.beam(states, direction_deg, focus_m) if aperture else None,
        pattern=format_patterns(states[None], bench.cell.state_count)[0],
        reference=aperture.reference if aperture else None,
        users=model.served(states) if model else (),
        nulls=model.nulls(states) if model else (),
        findings=(aperture.findings if aperture else ())
        + (model.findings(states) if model else ()),
        notes=aperture.notes if aperture else (),
    )


def _names(names: Sequence[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(dict.fromkeys(names))


@dataclass(frozen=True, eq=False)
class _UserModel:
    """A calibration, with the users to serve and to null by name and index."""

    cells: Calibration
    wanted: dict[str, int]
    unwanted: dict[str, int]
    towards: ComplexArray | None = None  # tiles x states: a direction or a spot to serve

    @classmethod
    def of(
        cls, bench: Bench, stored: Result | None, users: Sequence[str], nulls: Sequence[str]
    ) -> "_UserModel":
        if stored is None:
            raise InputError(
                "serving or nulling a user needs a calibration: run `trtc calibrate`, and give "
                "its folder with --calibration"
            )
        cells, known = calibrated_users(bench, stored)
        wanted, unwanted = ({n: user_index(known, n) for n in names} for names in (users, nulls))
        for name, user in (wanted | unwanted).items():
            check_responds(cells, user, name)
        return cls(cells, wanted, unwanted)

    def pattern(self) -> IntArray:
        """Each element's state."""
        cells, towards = self.cells, self.towards
        rows = [*self.wanted.values(), *self.unwanted.values()]
        extra = np.empty((0, *cells.responses.shape[1:])) if towards is None else towards[None]
        nothing = np.zeros(len(extra))

        def predict(patterns: IntArray) -> ComplexArray:
            aimed = extra[:, np.arange(patterns.shape[1]), patterns].sum(axis=2).T
            return np.hstack([aimed, cells.predict(patterns)[:, rows]])

        by_tile = serve_and_null(
            np.concatenate([extra, cells.responses[rows]]),
            np.concatenate([nothing, cells.leakage[rows]]),
            len(extra) + len(self.wanted),
            np.concatenate([nothing, np.nan_to_num(self._error_power[rows])]),
            None if cells.coupled is None else predict,
        )
        return by_tile[cells.tiles]

    def served(self, states: IntArray) -> tuple[ServedUser, ...]:
        cells, power, served = self.cells, self._power(states), []
        for name, user in self.wanted.items():
            alone = largest_sum(cells.responses[user], cells.leakage[user])[cells.tiles]
            best = max(self._power(alone)[user], power[user])
            gain_db = _ratio_db(power[user], self._random_power[user])
            served.append(ServedUser(name, gain_db, _ratio_db(best, power[user])))
        return tuple(served)

    def nulls(self, states: IntArray) -> tuple[Null, ...]:
        power, error, random = self._power(states), self._error_power, self._random_power
        return tuple(
            Null(name, None, None)
            if np.isnan(error[k])
            else Null(
                name, _ratio_db(random[k], power[k] + error[k]), _ratio_db(random[k], error[k])
            )
            for name, k in self.unwanted.items()
        )

    def findings(self, states: IntArray) -> tuple[str, ...]:
        losses_db, found = self._losses_db(states), []
        for null in self.nulls(states):
            alike = self._alike(self.unwanted[null.name])
            if null.depth_db is None or null.depth_db < _SHALLOW_DB:
                found.append(self._why_shallow(null, alike))
            found += [
                f"{_too_close(null.name, name, correlation)} With this null, {name} gets "
                f"{losses_db[name]:.1f} dB less than from its own best pattern. Move them further "
                "apart, or use a larger panel."
                for name, correlation in alike.items()
                if losses_db[name] > _COSTLY_DB
            ]
        return tuple(found)

    def _losses_db(self, states: IntArray) -> dict[str, float]:
        """Under the best pattern for each one alone, of the users and the aim that are served."""
        if self.towards is None:
            return {user.name: user.loss_db for user in self.served(states)}
        both = np.array([largest_sum(self.towards), self._by_tile(states)])
        best, power = np.abs(self.towards[np.arange(both.shape[1]), both].sum(axis=1)) ** 2
        return {_AIM: _ratio_db(best, power)}

    def _alike(self, user: int) -> dict[str, float]:
        """Those served whose channels are much like this user's, and the correlation with each."""
        served = {name: self.cells.responses[k] for name, k in self.wanted.items()}
        if self.towards is not None:
            served[_AIM] = self.towards
        own = self.cells.responses[user]
        found = {name: _correlation(own, responses) for name, responses in served.items()}
        return {name: value for name, value in found.items() if value**2 > _ALIKE}

    def _why_shallow(self, null: Null, alike: dict[str, float]) -> str:
        if null.depth_db is None or null.limit_db is None:
            return (
                f"The depth of the null at {null.name} is not known, since the calibration has "
                "too few readings to show its own error."
            )
        start = f"The null at {null.name} will be only about {null.depth_db:.0f} dB deep"
        if null.depth_db < 1:
            start = f"There will be no null at {null.name}"
        if null.limit_db > null.depth_db + 3:  # The pattern leaves more than the error does.
            cause = "The panel may have too few cells for so many users."
            if alike:
                name = max(alike, key=alike.__getitem__)
                cause = f"It may lie in the beam: {_too_close(null.name, name, alike[name])}"
            return f"{start}: no better pattern was found at a fair cost to the beam. {cause}"
        user = self.unwanted[null.name]
        if not self.cells.misfit_std[user] ** 2 > fit_error_power(self.cells)[user] / 4:
            return f"{start}, for the calibration's error. Calibrate again, with more averages."
        advice = ' If the cells couple, calibrate with calibration.model = "coupled".'
        return f"{start}, since the calibration's model misses part of each reading." + advice * (
            self.cells.coupling is None
        )

    def _power(self, states: IntArray) -> FloatArray:
        return np.asarray(np.abs(self.cells.predict(self._by_tile(states)[None])[0]) ** 2)

    def _by_tile(self, states: IntArray) -> IntArray:
        return states[np.unique(self.cells.tiles, return_index=True)[1]]

    @property
    def _random_power(self) -> FloatArray:
        return random_power(self.cells.responses, self.cells.leakage)

    @property
    def _error_power(self) -> FloatArray:
        """Of one prediction. With no repeats to tell misfit from noise, both count."""
        cells = self.cells
        fitted = fit_error_power(cells) + cells.leakage_std**2
        held_out = 10 ** (cells.holdout_error_db / 10) * self._random_power
        return np.where(
            np.isnan(cells.misfit_std), np.fmax(fitted, held_out), fitted + cells.misfit_std**2
        )


def _correlation(*responses: ComplexArray) -> float:
    """Of two channels (tiles x states), without the part that no pattern changes."""
    a, b = (each - each.mean(axis=1, keepdims=True) for each in responses)
    return float(abs(np.vdot(a, b)) / (np.linalg.norm(a) * np.linalg.norm(b) + 1e-300))


def _too_close(null: str, served: str, correlation: float) -> str:
    return (
        f"{null} is too close to {served} for the panel to tell them well apart (their channels' "
        f"correlation is {correlation:.2f})."
    )


def _ratio_db(power: float, other: float) -> float:
    return float(power_db(power) - power_db(other))
