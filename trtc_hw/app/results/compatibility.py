"""Refusing a stored result, or a stopped run, that belongs to another bench."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from trtc_hw.app.bench import Bench, BenchSettings
from trtc_hw.app.bench.experiment import User
from trtc_hw.app.results.result import Result
from trtc_hw.devices import SurfaceCapabilities
from trtc_hw.errors import InputError

# These may be changed between a fault and a resume, since no reading depends on them.
_FREE_ON_RESUME = {
    "surface": {"port", "baud", "timeout_s", "boot_timeout_s", "retries"},
    "vna": {
        "resource",
        "dialect",
        "visa_library",
        "timeout_s",
        "max_power_dbm",
        "reference_level_dbm",
        "trigger",
        "trigger_period_s",
    },
    "generator": {"resource", "dialect"},
    "positioner": True,
    "capture": True,
    "link": True,
    "solver": True,
    "codes": True,
}


def check_made_for(stored: Result, bench: Bench) -> None:
    """Compare all that the result knows of its panel and frequency with the bench file."""
    made, here = stored.experiment, bench.experiment
    assert here.panel is not None
    pairs: list[tuple[str, object, object]] = [
        ("element count", len(stored.tiles), here.panel.elements),
        ("number of cell states", stored.cell.state_count, bench.cell.state_count),
        ("frequency_hz", made.frequency_hz or here.frequency_hz, here.frequency_hz),
    ]
    if made.panel is not None:
        pairs.append(("number of rows", made.panel.rows, here.panel.rows))
        pairs.append(("panel name", made.panel.name or here.panel.name, here.panel.name))
    if made.controller is not None and made.panel is not None:
        # It was measured through this wiring, so its states mean these lines and no others.
        pairs.append(("wiring", dict(made.panel.wiring), dict(here.panel.wiring)))
        pairs.append(("cell bias", stored.cell.bias.tolist(), bench.cell.bias.tolist()))
    for what, then, now in pairs:
        if then != now:
            raise InputError(
                f"the stored result is for another bench: its {what} is {then!r}, "
                f"but that of {bench.path} is {now!r}"
            )
    first_of_tile = np.unique(here.panel.tiles, return_index=True)[1]
    if not np.array_equal(stored.tiles, stored.tiles[first_of_tile][here.panel.tiles]):
        raise InputError(
            f"the stored result controls elements separately that {bench.path} has in one tile"
        )


def check_reusable(stored: Result, bench: Bench) -> None:
    """Refuse a result whose calibration cannot stand in for a new one on this bench."""
    if stored.calibration is None:
        raise InputError("the stored result holds no calibration")
    if bench.settings.calibration.model == "coupled" and stored.calibration.coupling is None:
        raise InputError(
            f'{bench.path} asks for calibration.model = "coupled", but the stored calibration is '
            "additive: calibrate again, or remove that key"
        )
    check_made_for(stored, bench)
    check_same_scale(stored, bench)


def check_same_scale(stored: Result, bench: Bench) -> None:
    """A radio's readings have no absolute scale, so they compare only with a radio's."""
    if stored.experiment.radio != bench.settings.vna.capture:
        then, now = ("a radio", "none") if stored.experiment.radio else ("no radio", "one")
        raise InputError(
            f"the stored result was read with {then}, and {bench.path} reads with {now}. A "
            "radio's readings have no absolute scale, so the two cannot be compared: calibrate "
            "on this bench"
        )


def with_users_of(stored: Result, bench: Bench) -> Bench:
    """The bench, with its users in the stored result's order. Other users are refused.

    Users are paired by name, then by parameter. The users of a result that was not read on a
    bench, such as a fitted log, may have names that tell nothing; those are paired in order.
    """
    then, now = stored.experiment.users, bench.settings.users
    refusal = f"the stored result is for other users than those of {bench.path}"
    if len(then) != len(now):
        raise InputError(f"{refusal}: it has {_described(then)}, and the bench {_described(now)}")
    measured = stored.experiment.analyser is not None
    distinct = len({user.parameter for user in then}) == len(then)
    knows_parameters = measured or (distinct and len(then) > 1)
    rules: list[Callable[[User, User], bool]] = [
        lambda old, new: old.name == new.name,
        lambda old, new: old.name.casefold() in (new.name.casefold(), new.parameter.casefold()),
        lambda old, new: knows_parameters and distinct and old.parameter == new.parameter,
        lambda old, new: not measured,
    ]
    pairs: dict[User, User] = {}
    for rule, old, new in product(rules, then, now):
        if old not in pairs and new not in pairs.values() and rule(old, new):
            pairs[old] = new
    if len(pairs) < len(then):
        raise InputError(f"{refusal}: it has {_described(then)}, and the bench {_described(now)}")
    moved = [
        f"{old.name!r} was read on {old.parameter}, but is on {new.parameter} now"
        for old, new in pairs.items()
        if knows_parameters and old.parameter != new.parameter and old.name == new.name
    ]
    if moved:
        raise InputError(
            f"{refusal}: {'; '.join(moved)}. Change the bench file back, or calibrate again"
        )
    users = tuple(pairs[old] for old in then)
    return replace(bench, settings=bench.settings.model_copy(update={"users": users}))


def _described(users: Sequence[User]) -> str:
    return ", ".join(f"{user.name!r} on {user.parameter}" for user in users)


def check_same_controller(stored: Result, controller: SurfaceCapabilities) -> None:
    then = stored.experiment.controller
    if then is not None and then.identity != controller.identity:
        raise InputError(
            f"the stored calibration is for another panel: it was made on {then.identity!r}, "
            f"and this is {controller.identity!r}"
        )


def check_same_settings(recorded: Mapping[str, Any], bench: Bench) -> None:
    then, now = (
        dict(_leaves("", settings.model_dump(mode="json", exclude=_FREE_ON_RESUME)))  # type: ignore[arg-type]
        for settings in (BenchSettings.model_validate(recorded), bench.settings)
    )
    for key in then | now:
        if then.get(key) != now.get(key):
            raise InputError(
                f"the bench has changed since the run stopped: {key} was {then.get(key)!r}, "
                f"and is {now.get(key)!r} in {bench.path}; change it back, or start a new run"
            )


def _leaves(name: str, value: object) -> Iterator[tuple[str, object]]:
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _leaves(f"{name}.{key}".lstrip("."), item)
    elif isinstance(value, list):
        for index, item in enumerate(value):
            yield from _leaves(f"{name}[{index}]", item)
    else:
        yield name, value
