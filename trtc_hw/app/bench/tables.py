"""The bench file: its tables and keys, which docs/bench-file.md describes."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from trtc_hw.app.bench.capture import CaptureSettings
from trtc_hw.app.bench.experiment import (
    CodeSettings,
    Dbm,
    Link,
    SolverSettings,
    User,
    Users,
)
from trtc_hw.app.bench.surface import SurfaceSettings
from trtc_hw.app.validation import AnyCase, Section, WaitSeconds, one_of
from trtc_hw.cell import Cell
from trtc_hw.drivers.files import (
    parse_complex,
    read_cell_states,
    read_cell_table,
)
from trtc_hw.drivers.generator.dialects import GENERATOR_DIALECTS

BENCH_FORMAT_VERSION = 1
MAX_SWEEP_POINTS = 10_001


class CellSettings(Section):
    bits: Literal[1, 2] | None = None
    transmission: tuple[str, ...] | None = None
    table: str | None = None
    touchstone: tuple[str, ...] | None = None
    parameter: str = "S21"
    bias: tuple[tuple[int, ...], ...] | None = None

    @model_validator(mode="after")
    def _check_one_source(self) -> Self:
        sources = self.bits, self.transmission, self.table, self.touchstone
        if sum(source is not None for source in sources) > 1:
            raise ValueError("give only one of bits, transmission, table and touchstone")
        return self

    def load(self, folder: Path, frequency_hz: float) -> Cell:
        if self.touchstone is not None:
            paths = [folder / name for name in self.touchstone]
            cell = read_cell_states(paths, frequency_hz, parameter=self.parameter)
        elif self.table is not None:
            cell = read_cell_table(folder / self.table)
        elif self.transmission is not None:
            cell = Cell([parse_complex(value) for value in self.transmission])
        else:
            cell = Cell.ideal(self.bits or 1)
        return cell if self.bias is None else Cell(cell.transmission, self.bias)


class VnaSettings(Section):
    frequency_hz: float = Field(ge=1e3)
    resource: str | None = None
    dialect: Annotated[str, AnyCase] = "auto"
    visa_library: str = "@py"
    callback: str | None = None
    capture: bool = False  # the readings come from the samples of [capture]
    power_only: bool = False
    power_dbm: Dbm = -10.0
    max_power_dbm: Dbm = 0.0
    reference_level_dbm: Dbm | None = None  # of a spectrum analyser; None: power_dbm
    if_bandwidth_hz: PositiveFloat = 1000.0
    averages: PositiveInt = 1
    span_hz: float = Field(0.0, ge=0)
    points: int = Field(1, ge=1, le=MAX_SWEEP_POINTS)
    timeout_s: WaitSeconds = 5.0
    trigger: Annotated[Literal["software", "external"], AnyCase] = "software"
    trigger_period_s: WaitSeconds | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.power_dbm > self.max_power_dbm:
            raise ValueError(
                f"power_dbm = {self.power_dbm:g} is above this bench's limit, "
                f"max_power_dbm = {self.max_power_dbm:g}"
            )
        if self.resource is not None and self.callback is not None:
            raise ValueError("give resource or callback, not both")
        if self.capture and (self.resource or self.callback):
            raise ValueError("capture = true takes the place of resource and callback: remove that")
        if self.capture and (self.power_only or self.points > 1 or self.trigger == "external"):
            raise ValueError(
                "a radio reads one carrier with its phase, and needs no trigger: with "
                "capture = true, remove power_only, span_hz, points and trigger"
            )
        if (self.span_hz > 0) != (self.points > 1) or self.points % 2 == 0:
            raise ValueError(
                "a sweep needs span_hz above zero and an odd number of points, "
                "so that frequency_hz is its middle point"
            )
        if self.span_hz >= 2 * self.frequency_hz:
            raise ValueError("span_hz reaches below 0 Hz")
        if self.trigger_period_s is not None and self.trigger != "external":
            raise ValueError('trigger_period_s needs trigger = "external"')
        if self.power_only and self.points > 1:
            raise ValueError("power_only readings are taken at one frequency: remove the sweep")
        return self

    @property
    def batched(self) -> bool:
        """Whether readings come in quick bursts, with pauses between."""
        return self.capture or self.trigger == "external"


class GeneratorSettings(Section):
    resource: str
    dialect: Annotated[str, AnyCase, one_of(("auto", *GENERATOR_DIALECTS))] = "auto"


class ProbeSettings(Section):
    move: str | None = None  # "prompt", or a callback as "file.py:function"


class PositionerSettings(Section):
    move: str | None = None  # as for the probe, or the simulated turntable's "socket://host:port"


class CalibrationSettings(Section):
    model: Annotated[Literal["additive", "coupled"], AnyCase] = "additive"


class BenchSettings(Section):
    format_version: int = BENCH_FORMAT_VERSION
    simulated: bool = False
    seed: NonNegativeInt = 0
    surface: SurfaceSettings
    cell: CellSettings = CellSettings()
    vna: VnaSettings
    generator: GeneratorSettings | None = None
    probe: ProbeSettings = ProbeSettings()
    positioner: PositionerSettings = PositionerSettings()
    calibration: CalibrationSettings = CalibrationSettings()
    capture: CaptureSettings | None = None
    link: Link = Link()
    solver: SolverSettings = SolverSettings()
    codes: CodeSettings = CodeSettings()
    users: Users = Field((User(),), validate_default=True)

    @model_validator(mode="after")
    def _check_across_tables(self) -> Self:
        if self.codes.refine_rounds and self.vna.power_only:
            raise ValueError("codes.refine_rounds needs complex readings, not vna.power_only")
        if self.vna.capture and (self.capture is None or self.capture.vna):
            raise ValueError("vna.capture = true needs [capture], with a callback or zeromq")
        if self.generator and (self.vna.points > 1 or self.vna.trigger == "external"):
            raise ValueError(
                "a [generator] gives one steady carrier: remove vna.span_hz, points and trigger"
            )
        period_s, settle_s = self.vna.trigger_period_s, self.surface.settle_s
        if period_s is not None and period_s <= settle_s:
            raise ValueError(
                f"vna.trigger_period_s = {period_s:g} must be above surface.settle_s = "
                f"{settle_s:g}, or the VNA has no time for a point"
            )
        return self
