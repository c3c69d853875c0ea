"""The part of a bench that offline steps need, and that is stored with every result."""

import re
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from trtc_hw.app.bench.panel import Panel, Point
from trtc_hw.app.validation import AnyCase, Section, one_of
from trtc_hw.arrays import FloatArray, IntArray
from trtc_hw.boards import BOARDS
from trtc_hw.devices import SurfaceCapabilities
from trtc_hw.limits import MAX_FRAMES, MAX_SLOTS, MAX_USERS, check_limit
from trtc_hw.mapping.model.constellations import parse_constellation
from trtc_hw.problem import OBJECTIVES, group_labels
from trtc_hw.solver.methods import METHODS, check_objective
from trtc_hw.units import dbm_to_w

Dbm = Annotated[float, Field(ge=-250, le=100)]


class User(Section):
    name: str = ""
    group: NonNegativeInt = 0
    parameter: Annotated[str, BeforeValidator(lambda text: str(text).upper())] = "S21"
    position_m: Point | None = None
    noise_dbm: Dbm | None = None  # None: that of the link


def _check_users(users: tuple[User, ...]) -> tuple[User, ...]:
    if not users:
        raise ValueError("at least one user is needed")
    check_limit("users", len(users), MAX_USERS)
    group_labels([user.group for user in users], len(users))
    named = tuple(
        user.model_copy(update={"name": user.name or f"user {index}"})
        for index, user in enumerate(users)
    )
    names = [user.name for user in named]
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"two users have the name {name!r}")
    return named


Users = Annotated[tuple[User, ...], AfterValidator(_check_users)]


class Link(Section):
    """The link whose rates are reported. It is independent of the VNA's power and noise."""

    feed_power_dbm: Dbm = 0.0
    noise_dbm: Dbm = -90.0


def _objective_name(value: object) -> object:
    if not isinstance(value, str):
        return value
    spellings = {"maxmin": "max_min", "sum": "sum", "sumrate": "sum"}
    return spellings.get(re.sub(r"[-_ ]", "", value.lower()), value)


Objective = Annotated[str, BeforeValidator(_objective_name), one_of(OBJECTIVES)]


class SolverSettings(Section):
    method: Annotated[str, AnyCase, one_of(METHODS)] = "fast"
    objective: Objective = "sum"

    @model_validator(mode="after")
    def _check_objective(self) -> Self:
        check_objective(self.method, self.objective)
        return self


Constellation = Annotated[str | tuple[str, ...], BeforeValidator(parse_constellation)]
Slots = Annotated[int, Field(ge=2, le=MAX_SLOTS)]
MappingMethod = Annotated[Literal["optimised", "faithful", "pulse"], AnyCase]


class CodeSettings(Section):
    mode: Annotated[Literal["auto", "time_modulated", "static"], AnyCase] = "auto"
    method: MappingMethod = "optimised"
    slots: Slots | None = None  # None: 16, or the most that fit the controller
    constellation: Constellation = "qpsk"
    max_switchings: int | None = Field(default=None, ge=2)
    min_dwell_slots: PositiveInt = 1
    slot_s: PositiveFloat | None = None
    refine_rounds: NonNegativeInt | None = None
    max_frames: int | None = Field(default=None, ge=16, le=MAX_FRAMES)  # A larger table is sampled.

    @field_validator("slots", mode="before")
    @classmethod
    def _read_auto(cls, slots: object) -> object:
        return None if isinstance(slots, str) and slots.lower() == "auto" else slots

    @model_validator(mode="after")
    def _check_sampling(self) -> Self:
        if self.max_frames is not None and self.method == "pulse":
            raise ValueError('the method "pulse" makes whole tables only: remove max_frames')
        return self


class Experiment(Section):
    panel: Panel | None = None
    frequency_hz: PositiveFloat | None = None
    averages: PositiveInt = 1
    power_only: bool = False
    radio: bool = False  # the readings came from a radio's samples, and have no absolute scale
    users: Users = Field((User(),), validate_default=True)
    link: Link = Link()
    solver: SolverSettings = SolverSettings()
    codes: CodeSettings = CodeSettings()
    constellation_chosen: bool = False  # by the bench file or an option, and not by default
    controller: SurfaceCapabilities | None = None
    analyser: str | None = None  # its identity
    simulated: bool = False
    # Offline mapping keeps to this board's limits, or to "none", in place of the controller's.
    board: Annotated[str, AnyCase, one_of((*BOARDS, "none"))] | None = None

    @property
    def groups(self) -> IntArray:
        return np.array([user.group for user in self.users])

    @property
    def group_count(self) -> int:
        return int(self.groups.max()) + 1

    @property
    def level_kind(self) -> Literal["s21", "power", "relative"]:
        """What 20 log10 |reading| is. A "relative" level is over the radio's own noise in 1 Hz."""
        return "relative" if self.radio else "power" if self.power_only else "s21"

    @property
    def level_label(self) -> str:
        """The name of that level, with its unit, for an axis or a heading."""
        return {
            "s21": "|S21|, dB",
            "power": "received power, dB relative to the source",
            "relative": "power over the radio's noise, dB-Hz",
        }[self.level_kind]

    @property
    def noise_w(self) -> FloatArray:
        """As the bench file gives it. A radio's is measured instead: see `problem_of`."""
        own_dbm = [user.noise_dbm for user in self.users]
        return np.array([dbm_to_w(self.link.noise_dbm if dbm is None else dbm) for dbm in own_dbm])

    @property
    def feed_amplitude(self) -> float:
        """The factor that turns an S-parameter into root watts at a user."""
        return float(np.sqrt(dbm_to_w(self.link.feed_power_dbm)))
