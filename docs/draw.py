"""Draw the computed pictures of how-it-works.md: `python docs/draw.py`."""

from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from trtc_hw.mapping import harmonic
from trtc_hw.mapping.model.carried import gaussian_rate

BLUE, ORANGE, GREY = "#0b6aa8", "#c75b00", "#8a949e"
SLOTS = 16
PEAK = 2 / np.pi
CIRCLE = np.exp(1j * np.linspace(0, 2 * np.pi, 73))


def pulse(start: int, width: int) -> np.ndarray:
    """An ideal one-bit cell's transmission in each slot."""
    return np.where((np.arange(SLOTS) - start) % SLOTS < width, 1, -1)


def harmonics() -> Figure:
    codes = {
        "A square wave": pulse(0, 8),
        "The same, 4 slots later": pulse(4, 8),
        "A shorter pulse": pulse(7, 2),
    }
    figure = Figure(figsize=(8, 5), layout="constrained")
    rows = figure.subplots(3, 3, sharex="col", width_ratios=[2, 1.6, 1.15])
    orders = np.arange(-3, 4)
    for (title, code), (time, spectrum, plane) in zip(codes.items(), rows, strict=True):
        time.stairs(code, baseline=None, color=BLUE, linewidth=2)
        time.set_title(title, loc="left")
        time.set(xlim=(0, SLOTS), ylim=(-1.4, 1.4), xticks=range(0, SLOTS + 1, 4))
        time.set_yticks([-1, 1], ["180°", "0°"])
        time.set_xticks(range(SLOTS), minor=True)
        time.set_axisbelow(True)
        time.grid(axis="x", which="both", color="#e3e7ea")

        levels = [abs(harmonic(code, int(order))) for order in orders]
        spectrum.bar(orders, levels, 0.35, color=np.where(orders == 1, ORANGE, GREY))
        spectrum.set(ylim=(0, 0.85), ylabel="amplitude")
        spectrum.set_xticks(orders, [f"{order:+}" if order else "0" for order in orders])

        first = complex(harmonic(code))
        plane.plot(PEAK * CIRCLE.real, PEAK * CIRCLE.imag, color=GREY, linewidth=0.8)
        plane.plot([-PEAK, PEAK, np.nan, 0, 0], [0, 0, np.nan, -PEAK, PEAK], color="#e3e7ea")
        plane.arrow(
            0,
            0,
            first.real,
            first.imag,
            width=0.03,
            length_includes_head=True,
            color=ORANGE,
            zorder=3,
        )
        degrees = -(-np.angle(first, deg=True).round() % 360)
        plane.set(title=f"+1: {abs(first):.2f} at {degrees:.0f}°", aspect="equal")
        plane.set_axis_off()
    rows[-1, 0].set_xlabel("time in slots, over one period T")
    rows[-1, 1].set_xlabel("harmonic (0 is the carrier)")
    return figure


def rates() -> Figure:
    figure = Figure(figsize=(8, 3.5), layout="constrained")
    plane, curves = figure.subplots(1, 2, width_ratios=[1, 1.25])
    wanted = np.random.default_rng(0).normal(size=(250, 2)) @ [1, 1j] / np.sqrt(2)
    reached = abs(wanted) <= 1
    plane.fill(CIRCLE.real, CIRCLE.imag, color="#dcecf7")
    for chosen, colour, label in (reached, BLUE, "within reach"), (~reached, ORANGE, "beyond it"):
        plane.plot(wanted[chosen].real, wanted[chosen].imag, ".", color=colour, ms=4, label=label)
    plane.set(xlim=(-2.6, 2.6), ylim=(-2.4, 3.1), aspect="equal")
    plane.set(xlabel="in phase, over the cell's peak", ylabel="quadrature")
    plane.set_title("What the paper asks of one cell")
    plane.legend(loc="upper center", ncols=2, handletextpad=0, columnspacing=1)

    sinr_db = np.linspace(0, 30, 61)
    nats = np.log1p(10 ** (sinr_db / 10))
    curves.plot(sinr_db, nats / np.log(2), color=ORANGE)
    curves.text(25.5, 8.8, "Shannon ceiling", color=ORANGE, ha="right")
    labels = {"qpsk": "QPSK", "16qam": "16-QAM", "64qam": "64-QAM", "256qam": "256-QAM"}
    for name, label in labels.items():
        bits = gaussian_rate(name, nats)
        curves.plot(sinr_db, bits, color=BLUE)
        curves.text(30.4, bits[-1], label, color=BLUE, va="center")
    curves.set(xlim=(0, 30), ylim=(0, 10), xlabel="SINR, dB", ylabel="bits in a symbol")
    curves.set_title("What one user can decode")
    return figure


if __name__ == "__main__":
    style = {"svg.fonttype": "none", "svg.hashsalt": "trtc", "font.size": 10, "axes.titlesize": 10}
    with matplotlib.rc_context(style | {"axes.spines.top": False, "axes.spines.right": False}):
        for name, draw in ("harmonic", harmonics), ("rates", rates):
            draw().savefig(Path(__file__).parent / f"images/{name}.svg", metadata={"Date": None})
