"""The bench file's [capture] table: where each user's samples come from."""

from typing import Self

from pydantic import Field, PositiveFloat, model_validator

from trtc_hw.app.validation import Section, WaitSeconds


class CaptureSettings(Section):
    callback: str | None = None  # "file.py:function"
    zeromq: str | tuple[str, ...] | None = None  # one address, or one for each user
    vna: bool = False  # the VNA's CW time sweep
    sample_rate_hz: PositiveFloat | None = None
    latency_s: float = Field(0.2, ge=0, le=60)  # how much of a ZeroMQ stream may be old
    timeout_s: WaitSeconds = 5.0  # for each ZeroMQ message
    concurrent: bool = False  # the callback may be called for all users at once, from threads

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.callback is not None) + (self.zeromq is not None) + self.vna != 1:
            raise ValueError("give exactly one of callback, zeromq and vna = true")
        if self.sample_rate_hz is None and not self.vna:
            raise ValueError("sample_rate_hz is missing")
        if self.concurrent and self.vna:
            raise ValueError("concurrent is for a callback: a VNA sweeps one user at a time")
        return self
