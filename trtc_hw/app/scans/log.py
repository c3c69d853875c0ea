"""A scan's readings at the working frequency, as a pattern log that `trtc fit` reads."""

from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path

import numpy as np

from trtc_hw.app.scans.outcome import Scan
from trtc_hw.arrays import ComplexArray
from trtc_hw.calibration.acquire.instruments import at_working_frequency
from trtc_hw.drivers.files.logs.layout import pattern_heading
from trtc_hw.drivers.files.logs.pattern_log import NO_SCALE
from trtc_hw.drivers.files.logs.patterns import format_patterns
from trtc_hw.drivers.files.logs.readings import SETTING_WORDS
from trtc_hw.drivers.files.parsing.columns import label_of, words
from trtc_hw.drivers.files.writing import csv_text, write_atomically
from trtc_hw.units import power_db

LOG_FORMAT_VERSION = 1


def write_scan_log(path: Path, scan: Scan) -> None:
    write_atomically(path, _parts(scan))


def _parts(scan: Scan) -> Iterator[str]:
    """The header, then the rows of one direction at a time."""
    experiment, count = scan.experiment, scan.state_count
    yield "# SIMULATED\n" * scan.simulated
    yield f"# trtc-hw scan log version {LOG_FORMAT_VERSION}\n"
    if experiment.radio:
        yield f"# {NO_SCALE} They are a radio's, in dB-Hz, and each direction has its own phase.\n"
    angles, axes = list[tuple[float, ...]]([()]), []
    if scan.azimuths_deg is not None and scan.elevations_deg is not None:
        grid = product(scan.elevations_deg.tolist(), scan.azimuths_deg.tolist())
        angles, axes = [pair[::-1] for pair in grid], ["azimuth_deg", "elevation_deg"]
    units = ["db"] if experiment.power_only else ["re", "im", "db"]
    columns = [f"{label}_{unit}" for label in _labels(scan) for unit in units]
    yield csv_text([[pattern_heading(count), "name", *axes, "frequency_hz", *columns]])

    def rows(
        texts: list[str], names: Sequence[str], direction: Sequence[float], values: ComplexArray
    ) -> str:
        numbers = _numbers(values, experiment.power_only)
        return csv_text(
            [text, name, *direction, experiment.frequency_hz, *row]
            for text, name, row in zip(texts, names, numbers, strict=True)
        )

    # A row needs every user's reading, and a direction if the others have one.
    if (greedy := scan.greedy) and not axes and np.isfinite(greedy.readings).all():
        trials = [f"trial {row}" for row in range(len(greedy.states))]
        yield rows(format_patterns(greedy.states, count), trials, (), greedy.readings)
    texts = format_patterns(scan.states, count)
    names = scan.names if scan.table is None else [f"step {row}" for row in range(len(texts))]
    values = at_working_frequency(scan.readings).reshape(*scan.readings.shape[:2], -1)
    for index, direction in enumerate(angles):
        yield rows(texts, names, direction, values[..., index])


def _labels(scan: Scan) -> list[str]:
    """The users' names, unless a reader would take one for a unit, a setting or another user."""
    names = [user.name for user in scan.experiment.users]
    plain = all(
        name.isprintable() and label_of(f"{name}_re") == name and not SETTING_WORDS & {*words(name)}
        for name in names
    )
    if plain and len({name.lower() for name in names}) == len(names):
        return names
    return [f"user {index}" for index in range(len(names))]


def _numbers(values: ComplexArray, power_only: bool) -> list[list[float]]:
    level_db = power_db(np.abs(values) ** 2).round(6)
    parts = [level_db] if power_only else [values.real, values.imag, level_db]
    rows: list[list[float]] = np.stack(parts, axis=-1).reshape(len(values), -1).tolist()
    return rows
