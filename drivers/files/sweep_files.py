"""Read a sweep from any file that holds one, and write it as Touchstone."""

import warnings
from pathlib import Path

import numpy as np

from trtc_hw.drivers.files.kinds import Document, open_document
from trtc_hw.drivers.files.parsing.text import listed, quoted, reading
from trtc_hw.drivers.files.sweeps.citi import is_citi, parse_citi
from trtc_hw.drivers.files.sweeps.hfss import is_hfss_report, parse_hfss_report
from trtc_hw.drivers.files.sweeps.makers import is_makers_export, parse_makers_export
from trtc_hw.drivers.files.sweeps.sweep import Sweep, SweepRecord, parameter_ports
from trtc_hw.drivers.files.sweeps.touchstone import is_touchstone, parse_touchstone
from trtc_hw.drivers.files.sweeps.vna_csv import parse_vna_csv
from trtc_hw.drivers.files.writing import write_atomically
from trtc_hw.errors import InputError


def read_sweep(path: str | Path, *, sheet: str | None = None) -> Sweep:
    """Read the complex S-parameters in Touchstone, CITI, or a VNA's, HFSS's or CST's export.

    `sheet` chooses among the sheets of a workbook.
    """
    with reading(path) as file:
        return complex_sweep(only_sweep(open_document(file, "sweep", sheet)))


def parse_sweeps(document: Document) -> list[SweepRecord]:
    """Parse every sweep in a file. Only a simulator's report can hold more than one."""
    if document.kind != "sweep":
        raise document.wrong_kind("sweep")
    if is_citi(document.text):
        return [parse_citi(document.text)]
    if is_touchstone(document.path, document.text):
        return [parse_touchstone(document.path, document.text)]
    if is_makers_export(document.lines):
        return parse_makers_export(document.text, document.lines)
    if is_hfss_report(document.lines):
        return parse_hfss_report(document.text)
    return [parse_vna_csv(document.text)]


def only_sweep(document: Document) -> SweepRecord:
    records = parse_sweeps(document)
    if len(records) > 1:
        variations = listed([quoted(record.variation) for record in records], 4)
        raise InputError(
            f"it holds {len(records)} variations ({variations}), where one sweep is needed; "
            "export each to its own file"
        )
    return records[0]


def complex_sweep(record: SweepRecord) -> Sweep:
    """Keep the parameters that have a phase, and refuse a sweep that has none."""
    sweep, phaseless = record.sweep, record.phaseless
    if not phaseless:
        return sweep
    kept = {name: trace for name, trace in sweep.parameters.items() if name not in phaseless}
    if not kept:
        raise InputError(
            f"in this sweep, {', '.join(sorted(phaseless))} has a magnitude but no phase; export "
            "dB and degrees, or real and imaginary parts"
        )
    return Sweep(sweep.frequency_hz, kept, sweep.reference_ohm, port_count=sweep.port_count)


def touchstone_suffix(sweep: Sweep) -> str:
    """Return the suffix for this sweep's port count, such as ".s2p"."""
    return f".s{sweep.port_count}p"


def write_touchstone(path: str | Path, sweep: Sweep, *, comment: str = "") -> None:
    """Write Touchstone 1, with zeros for the parameters that were not measured.

    The name must end in `touchstone_suffix(sweep)`. `comment` goes above the data.
    """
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
