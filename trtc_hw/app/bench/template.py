"""Writing a commented bench file."""

import re
from collections.abc import Sequence
from importlib.resources import files

import jinja2
import numpy as np

from trtc_hw.app.bench.experiment import Link, User
from trtc_hw.app.bench.panel import Point
from trtc_hw.cell import Cell

_COMMENT_COLUMN = 32


def bench_text(
    *,
    driver: str,
    port: str,
    rows: int,
    columns: int,
    resource: str,
    frequency_hz: float,
    users: Sequence[User],
    cell: Cell,
    dialect: str = "auto",
    noise_dbm: float = Link().noise_dbm,
    feed_position_m: Point | None = None,
    baud: int | None = None,
    seed: int = 0,
    simulated: bool = False,
    receiver: str = "vna",
    generator: str | None = None,
    constellation: str | None = None,
) -> str:
    """`receiver` is "vna", "analyser" or "radio", and `generator` is a VISA resource."""
    template = jinja2.Template(
        files(__package__).joinpath("bench.toml.jinja").read_text(encoding="utf-8"),
        trim_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    bits = min(cell.line_count, 2)
    ideal = Cell.ideal(bits)
    is_ideal = np.array_equal(cell.transmission, ideal.transmission) and np.array_equal(
        cell.bias, ideal.bias
    )
    text = template.render(
        driver=driver,
        port=port,
        rows=rows,
        columns=columns,
        resource=resource,
        frequency_hz=frequency_hz,
        users=users,
        bits=bits,
        transmission=not is_ideal and [f"{t.real}{t.imag:+}j" for t in cell.transmission.tolist()],
        bias=cell.bias.tolist(),
        dialect=dialect,
        noise_dbm=noise_dbm,
        feed_position_m=feed_position_m,
        baud=baud,
        seed=seed,
        simulated=simulated,
        receiver=receiver,
        generator=generator,
        constellation=constellation,
    )
    # The values have shifted the comments that follow them.
    return re.sub(
        r"(?m)^(\S.*?) {2,}(# .*)$", lambda m: f"{m[1] + '  ':<{_COMMENT_COLUMN}}{m[2]}", text
    )
