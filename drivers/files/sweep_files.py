"""Reading a sweep from any file that holds one, and writing it as Touchstone."""

import warnings
from pathlib import Path

import numpy as np

from trtc_hw.drivers.files.sweep import Sweep, parameter_ports
from trtc_hw.drivers.files.text import read_text, reading
from trtc_hw.drivers.files.touchstone import is_touchstone, parse_touchstone
from trtc_hw.drivers.files.vna_csv import parse_vna_csv
from trtc_hw.drivers.files.writing import write_atomically
from trtc_hw.errors import InputError


def read_sweep(path: str | Path) -> Sweep:
    """The complex S-parameters in a Touchstone file or a VNA's CSV export."""
    with reading(path) as file:
        sweep, phaseless = parse_traces(file, read_text(file))
        if not phaseless:
            return sweep
        kept = {name: trace for name, trace in sweep.parameters.items() if name not in phaseless}
        if not kept:
            raise InputError(
                f"{', '.join(sorted(phaseless))} has a magnitude but no phase; export dB and "
                "degrees, or real and imaginary parts"
            )
        return Sweep(sweep.frequency_hz, kept, port_count=sweep.port_count)


def parse_traces(path: Path, text: str) -> tuple[Sweep, set[str]]:
    """Every trace in a file, and the names of those that are magnitudes alone."""
    if is_touchstone(path, text):
        return parse_touchstone(path, text), set()
    return parse_vna_csv(text)


def touchstone_suffix(sweep: Sweep) -> str:
    return f".s{sweep.port_count}p"


def write_touchstone(path: str | Path, sweep: Sweep, *, comment: str = "") -> None:
    """Write Touchstone 1, with zeros for the parameters that were not measured."""
    import skrf

    with reading(path) as file:
        if file.suffix.lower() != touchstone_suffix(sweep):
            raise InputError(f"this sweep's file name must end in {touchstone_suffix(sweep)}")
        if isinstance(sweep.reference_ohm, tuple):
            raise InputError("Touchstone 1 needs the same reference impedance at every port")
    matrices = np.zeros((sweep.frequency_hz.size, sweep.port_count, sweep.port_count), complex)
    for name, trace in sweep.parameters.items():
        receiver, source = parameter_ports(name)
        matrices[:, receiver - 1, source - 1] = trace
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", skrf.frequency.InvalidFrequencyWarning)  # a CW sweep
        frequency = skrf.Frequency.from_f(sweep.frequency_hz, unit="Hz")
        network = skrf.Network(
            frequency=frequency, s=matrices, z0=sweep.reference_ohm, name="sweep"
        )
        body = network.write_touchstone(return_string=True, skrf_comment=False, form="ri")
    # The bar keeps a comment such as "Gamma" or "Port Impedance" from being read as HFSS data.
    notes = "".join(f"! | {line}\n" for line in comment.splitlines())
    write_atomically(file, notes + body)
