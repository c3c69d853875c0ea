"""Checking TOML settings against a schema, with messages that say what to change."""

import difflib
from collections.abc import Collection, Mapping
from typing import Annotated, Any, TypeVar, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

from trtc_hw.errors import InputError
from trtc_hw.limits import MAX_WAIT_S

# For words from a fixed list, such as a driver's name.
AnyCase = BeforeValidator(lambda value: value.lower() if isinstance(value, str) else value)
WaitSeconds = Annotated[float, Field(gt=0, le=MAX_WAIT_S)]


class Section(BaseModel):
    """A table of a settings file. Keys may be in either case, and an unknown one is refused."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True
    )

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, table: Any) -> Any:
        if not isinstance(table, Mapping):
            return table
        lowered = {str(key).lower(): value for key, value in table.items()}
        if len(lowered) < len(table):
            raise ValueError("a key is given twice, in different letter case")
        for key in lowered:
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {key!r}; {_advice(cls, key)}")
        return lowered


SectionT = TypeVar("SectionT", bound=Section)


def parse_settings(schema: type[SectionT], table: Mapping[str, Any], source: object) -> SectionT:
    """Build `schema` from `table`, or raise one error that names `source` and each faulty key."""
    try:
        return schema.model_validate(table)
    except ValidationError as error:
        faults = dict.fromkeys(_describe(fault) for fault in error.errors())
        raise InputError(f"{source}: " + "; ".join(faults)) from None


def changed(section: SectionT, **changes: object) -> SectionT:
    """A checked copy of `section`. A change of None leaves the setting as it is."""
    given = {key: value for key, value in changes.items() if value is not None}
    return parse_settings(type(section), dict(section) | given, "bad option")


def _advice(schema: type[Section], key: str) -> str:
    for name, field in schema.model_fields.items():
        for kind in (field.annotation, *get_args(field.annotation)):
            if key in getattr(kind, "model_fields", ()):
                return f"it belongs in the table {name!r}"
    close = difflib.get_close_matches(key, schema.model_fields, n=1)
    return f"did you mean {close[0]!r}?" if close else f"use {', '.join(schema.model_fields)}"


def _describe(fault: Mapping[str, Any]) -> str:
    # Pydantic names the branches of a union among the keys; users know only the keys.
    keys = [key for key in fault["loc"] if isinstance(key, int) or key.isidentifier()]
    place = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in keys).lstrip(".")
    if fault["type"] == "missing":
        return f"{place} is missing"
    if fault["type"] == "value_error":
        cause = str(fault["ctx"]["error"])
    else:
        cause = f"{fault['msg'][0].lower()}{fault['msg'][1:]}, not {fault['input']!r}"
    return f"{place}: {cause}" if place else cause


def one_of(names: Collection[str]) -> AfterValidator:
    """A validator for a word from a list that another module keeps."""

    def check(name: str) -> str:
        if name not in names:
            raise ValueError(f"{name!r} is not one of {', '.join(names)}")
        return name

    return AfterValidator(check)
