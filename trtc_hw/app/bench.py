"""The bench file: where the devices are, and how to use them. docs/bench-file.md lists the keys."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from trtc_hw.app.experiment import (
    CodeSettings,
    Dbm,
    Experiment,
    Link,
    Panel,
    SolverSettings,
    User,
    Users,
)
from trtc_hw.app.settings import AnyCase, Section, parse_settings
from trtc_hw.cell import Cell
from trtc_hw.devices import SweepSettings
from trtc_hw.drivers.files import (
    parse_complex,
    read_cell_states,
    read_cell_table,
    read_text,
    read_toml,
)
from trtc_hw.errors import InputError

BENCH_FORMAT_VERSION = 1
MAX_SWEEP_POINTS = 10_001


class LineSettings(Section):
    command: str = "{pattern}"
    encoding: Annotated[Literal["hex", "bits"], AnyCase] = "hex"
    terminator: str = "\n"
    acknowledgement: str = "OK"
    separator: str = ""
    lowercase: bool = False
    pause_s: float = 0.0
    identify: str | None = None
    banner: str | None = None


class SurfaceSettings(Panel):
    driver: Annotated[Literal["trtc", "opensourceris", "line"], AnyCase] = "trtc"
    port: str
    baud: PositiveInt = 115_200
    settle_s: float = Field(0.001, ge=0, le=60)
    safe_state: NonNegativeInt = 0
    timeout_s: PositiveFloat = 1.0
    boot_timeout_s: PositiveFloat = 5.0
    retries: NonNegativeInt = 3
    line: LineSettings | None = None

    @model_validator(mode="after")
    def _check_line(self) -> Self:
        if self.line is not None and self.driver != "line":
            raise ValueError('the table [surface.line] needs driver = "line"')
        return self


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
    power_only: bool = False
    power_dbm: Dbm = -10.0
    max_power_dbm: Dbm = 0.0
    if_bandwidth_hz: PositiveFloat = 1000.0
    averages: PositiveInt = 1
    span_hz: float = Field(0.0, ge=0)
    points: int = Field(1, ge=1, le=MAX_SWEEP_POINTS)
    timeout_s: PositiveFloat = 5.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.power_dbm > self.max_power_dbm:
            raise ValueError(
                f"power_dbm = {self.power_dbm:g} is above this bench's limit, "
                f"max_power_dbm = {self.max_power_dbm:g}"
            )
        if self.resource is not None and self.callback is not None:
            raise ValueError("give resource or callback, not both")
        if (self.span_hz > 0) != (self.points > 1) or self.points % 2 == 0:
            raise ValueError(
                "a sweep needs span_hz above zero and an odd number of points, "
                "so that frequency_hz is its middle point"
            )
        if self.span_hz >= 2 * self.frequency_hz:
            raise ValueError("span_hz reaches below 0 Hz")
        if self.power_only and self.points > 1:
            raise ValueError("power_only readings are taken at one frequency: remove the sweep")
        return self


class ProbeSettings(Section):
    move: str | None = None  # "prompt", or a callback as "file.py:function"


class BenchSettings(Section):
    format_version: int = BENCH_FORMAT_VERSION
    simulated: bool = False
    seed: NonNegativeInt = 0
    surface: SurfaceSettings
    cell: CellSettings = CellSettings()
    vna: VnaSettings
    probe: ProbeSettings = ProbeSettings()
    link: Link = Link()
    solver: SolverSettings = SolverSettings()
    codes: CodeSettings = CodeSettings()
    users: Users = Field((User(),), validate_default=True)

    @model_validator(mode="after")
    def _check_refinement(self) -> Self:
        if self.codes.refine_rounds and self.vna.power_only:
            raise ValueError("codes.refine_rounds needs complex readings, not vna.power_only")
        return self


@dataclass(frozen=True)
class Bench:
    path: Path
    text: str
    settings: BenchSettings
    cell: Cell

    @property
    def experiment(self) -> Experiment:
        settings = self.settings
        return Experiment(
            panel=Panel(**{key: getattr(settings.surface, key) for key in Panel.model_fields}),
            frequency_hz=settings.vna.frequency_hz,
            averages=settings.vna.averages,
            power_only=settings.vna.power_only,
            users=settings.users,
            link=settings.link,
            solver=settings.solver,
            codes=settings.codes,
            simulated=settings.simulated,
        )

    @property
    def sweep(self) -> SweepSettings:
        vna = self.settings.vna
        return SweepSettings(
            parameters=tuple(dict.fromkeys(user.parameter for user in self.settings.users)),
            start_hz=vna.frequency_hz - vna.span_hz / 2,
            stop_hz=vna.frequency_hz + vna.span_hz / 2,
            points=vna.points,
            power_dbm=vna.power_dbm,
            if_bandwidth_hz=vna.if_bandwidth_hz,
            averages=vna.averages,
        )


def load_bench(path: str | Path) -> Bench:
    """Read and check a bench file. This opens no device and runs no callback."""
    path = Path(path)
    table = read_toml(path)
    # A later version may have keys that this one lacks, so the version is the fault to name.
    version = table.get("format_version", BENCH_FORMAT_VERSION)
    if str(version) != str(BENCH_FORMAT_VERSION):
        raise InputError(
            f"{path}: format_version is {version!r}, but this trtc-hw reads "
            f"{BENCH_FORMAT_VERSION}; upgrade trtc-hw"
        )
    settings = parse_settings(BenchSettings, table, path)
    try:
        cell = settings.cell.load(path.parent, settings.vna.frequency_hz)
        settings.surface.wiring_for(cell)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    if settings.surface.safe_state >= cell.state_count:
        raise InputError(f"{path}: surface.safe_state must be 0 to {cell.state_count - 1}")
    return Bench(path, read_text(path), settings, cell)
