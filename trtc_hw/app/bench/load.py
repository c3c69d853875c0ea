"""Reading a bench file."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from trtc_hw.app.bench.experiment import Experiment
from trtc_hw.app.bench.panel import Panel
from trtc_hw.app.bench.tables import BENCH_FORMAT_VERSION, BenchSettings
from trtc_hw.app.validation import parse_settings
from trtc_hw.cell import Cell
from trtc_hw.devices import Surface, SweepSettings
from trtc_hw.drivers.files import (
    read_text,
    read_toml,
)
from trtc_hw.errors import InputError


@dataclass(frozen=True)
class Bench:
    path: Path
    text: str
    settings: BenchSettings
    cell: Cell
    surface: Surface | None = None  # the controller, if `open_bench` holds it open
    # The names in each callback file that has run. Its callbacks share them.
    namespaces: dict[Path, dict[str, Any]] = field(default_factory=dict, repr=False)

    @property
    def experiment(self) -> Experiment:
        settings = self.settings
        return Experiment(
            panel=Panel(**{key: getattr(settings.surface, key) for key in Panel.model_fields}),
            frequency_hz=settings.vna.frequency_hz,
            averages=settings.vna.averages,
            power_only=settings.vna.power_only,
            radio=settings.vna.capture,
            users=settings.users,
            link=settings.link,
            solver=settings.solver,
            codes=settings.codes,
            constellation_chosen="constellation" in settings.codes.model_fields_set,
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

    def reading_power(self) -> "Bench":
        """This bench with a spectrum analyser, whether or not its file says `power_only`."""
        table = dict(self.settings) | {"vna": dict(self.settings.vna) | {"power_only": True}}
        source = f"{self.path}, whose spectrum analyser reads power only"
        return replace(self, settings=parse_settings(BenchSettings, table, source))


def load_bench(path: str | Path | Bench) -> Bench:
    """Read and check a bench file. This opens no device and runs no callback."""
    if isinstance(path, Bench):
        return path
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
    bench = Bench(path, read_text(path), settings, cell)
    # A VNA has its own source, so an instrument that a generator feeds is a spectrum analyser.
    return bench.reading_power() if settings.generator and settings.vna.resource else bench
