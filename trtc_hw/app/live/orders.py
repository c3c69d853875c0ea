"""What may be asked of the live bench: one class for each POST in docs/live.md."""

from typing import Annotated

from pydantic import ConfigDict, Field, NonNegativeInt

from trtc_hw.app.validation import Section
from trtc_hw.errors import TrtcError

Degrees = Annotated[float, Field(ge=-90, le=90)]


class NotNow(TrtcError):
    """The order is sound, but the bench is stopped or busy."""


class Order(Section):
    model_config = ConfigDict(strict=True, coerce_numbers_to_str=False)


class Hold(Order):
    pattern: str


class Cell(Order):
    row: NonNegativeInt
    column: NonNegativeInt
    state: NonNegativeInt | None = None  # None: the next one


class Steer(Order):
    azimuth_deg: Degrees | None = None
    elevation_deg: Degrees | None = None
    users: list[str] = Field(default_factory=list)
    nulls: list[str] = Field(default_factory=list)


class Sweep(Order):
    azimuths_deg: str | list[float] = "-60:60:2"
    elevation_deg: Degrees = 0.0
    user: str | None = None  # whose best beam is then held


class Follow(Order):
    user: str | None  # None ends it


class Calibrate(Order):
    pass


class Reference(Order):
    frozen: bool = True


class Save(Order):
    name: str | None = None


class Start(Order):
    pass


class Stop(Order):
    pass


ORDERS: dict[str, type[Order]] = {kind.__name__.lower(): kind for kind in Order.__subclasses__()}
