"""The bench file's [surface] table: the panel, and how to reach its controller."""

from dataclasses import fields
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import (
    Field,
    NonNegativeInt,
    PositiveInt,
    create_model,
    model_validator,
)

from trtc_hw.app.bench.panel import Panel
from trtc_hw.app.validation import AnyCase, Section, WaitSeconds, one_of
from trtc_hw.drivers.surface import LineProtocol
from trtc_hw.drivers.surface.opening import DRIVERS

# The keys of [surface.line] are the fields of `LineProtocol`, which checks their values.
_LINE_KEYS: dict[str, Any] = {
    field.name: (
        Annotated[field.type, AnyCase] if field.name == "encoding" else field.type,
        field.default,
    )
    for field in fields(LineProtocol)
}
if TYPE_CHECKING:
    LineSettings = Section
else:
    LineSettings = create_model("LineSettings", __base__=Section, **_LINE_KEYS)


class SurfaceSettings(Panel):
    driver: Annotated[str, AnyCase, one_of(DRIVERS)] = "trtc"
    port: str | None = None
    callback: str | None = None
    baud: PositiveInt = 115_200
    settle_s: float = Field(0.001, ge=0, le=60)
    safe_state: NonNegativeInt = 0
    timeout_s: WaitSeconds = 1.0
    boot_timeout_s: WaitSeconds = 5.0
    retries: NonNegativeInt = 3
    line: LineSettings | None = None

    @model_validator(mode="after")
    def _check_controller(self) -> Self:
        if self.callback is not None and (self.port is not None or self.driver != "trtc"):
            raise ValueError("callback takes the place of driver and port: remove those")
        if self.line is not None and self.driver != "line":
            raise ValueError('the table [surface.line] needs driver = "line"')
        if self.line is not None:
            LineProtocol(**dict(self.line))
        return self
