"""What differs between the makers' spectrum analysers."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

from trtc_hw.drivers.visa.session import matches_identity
from trtc_hw.drivers.visa.setup import Tidy


@dataclass(frozen=True, kw_only=True)
class SpectrumDialect:
    identity: str  # a pattern for the start of the answer to *IDN?
    mode: tuple[str, ...]  # choose swept spectrum analysis
    trigger: Tidy
    tidy: tuple[Tidy, ...]
    bandwidth: str = "BAND"
    attenuation: str = "POW:ATT"
    reference: str = "DISP:WIND:TRAC:Y:RLEV"
    hertz: str = ""  # the unit that is sent after each frequency
    sets_points: bool = True
    trace: str = "TRAC:DATA? TRACE1"
    # How a sweep ends. "read": `trace` itself sweeps, and gives pairs of frequency and level.
    # "opc": *OPC? awaits it. "status": a bit shows it. "unsure": *OPC? may not await it.
    ending: Literal["read", "opc", "status", "unsure"]
    overload: str | None = None  # the query of a status register
    overload_bits: Mapping[int, str] = field(default_factory=dict)


_OLD = "a trace would hold older sweeps"
_WRONG_LEVEL = "the levels would be wrong"
_TRIGGER = Tidy("TRIG:SOUR", "IMM", "a sweep would wait for a trigger")
_UNIT = Tidy("UNIT:POW", "DBM", "the levels would not be in dBm")
_FREQUENCY_OFFSET = Tidy("FREQ:OFFS", "0", "it would listen at another frequency")
_SWEEP_TIME = Tidy("SWE:TIME:AUTO", "ON")
_VIDEO = Tidy("BAND:VID:AUTO", "ON")
_PREAMPLIFIER = Tidy("POW:GAIN", "OFF")
_TEXT = Tidy("FORM", "ASC")
_CLEAR_WRITE = Tidy("TRAC1:MODE", "WRIT", _OLD, or_headers=("TRAC1:TYPE",))


def _level_offset(header: str) -> Tidy:
    """No primary source confirms `header`, so Keysight's spelling is tried after it."""
    return Tidy(header, "0", _WRONG_LEVEL, or_headers=("DISP:WIND:TRAC:Y:RLEV:OFFS",))


_RIGOL = (
    _UNIT,
    _FREQUENCY_OFFSET,
    _level_offset("DISP:WIN:TRAC:Y:SCAL:RLEV:OFFS"),
    _CLEAR_WRITE,
    _SWEEP_TIME,
    _VIDEO,
    _PREAMPLIFIER,
    Tidy("FORM:TRAC:DATA", "ASC"),
)
_DSA = SpectrumDialect(
    identity=r"Rigol[^,]*,DSA",
    mode=(),
    trigger=replace(_TRIGGER, header="TRIG:SEQ:SOUR", or_headers=("TRIG:SOUR",)),
    tidy=(*_RIGOL, Tidy("DET", "RMS")),
    reference="DISP:WIN:TRAC:Y:SCAL:RLEV",
    ending="status",
)

SPECTRUM_DIALECTS = {
    "fsv": SpectrumDialect(
        identity=r"Rohde[^,]*,F(S[A-Z]|P[HLS])",
        mode=("INST SAN",),
        trigger=_TRIGGER,
        tidy=(
            replace(_UNIT, header="CALC:UNIT:POW", or_headers=("UNIT:POW",)),
            _FREQUENCY_OFFSET,
            Tidy("DISP:TRAC:Y:RLEV:OFFS", "0", _WRONG_LEVEL),
            Tidy("AVER", "OFF"),
            Tidy("DISP:TRAC1:MODE", "WRIT", _OLD),
            Tidy("SWE:COUN", "1"),
            Tidy("DET", "RMS"),
            _SWEEP_TIME,
            _VIDEO,
            Tidy("INP:GAIN:STAT", "OFF"),
            _TEXT,
        ),
        attenuation="INP:ATT",
        hertz="Hz",  # An FPH may take a bare number as megahertz.
        ending="opc",
        overload="STAT:QUES:POW:COND?",
        overload_bits={
            0: "it reports too much power at its mixer",
            2: "it reports too much power in its IF stage",
            3: "it has disconnected its input",
        },
    ),
    "x_series": SpectrumDialect(
        identity=r"(Keysight|Agilent)[^,]*,N90[0-4]\d",
        mode=("INST:SEL SA", "CONF:SAN"),
        trigger=_TRIGGER,
        tidy=(
            _UNIT,
            _FREQUENCY_OFFSET,
            Tidy("DISP:WIND:TRAC:Y:RLEV:OFFS", "0", _WRONG_LEVEL),
            Tidy("AVER", "OFF"),
            Tidy("TRAC1:TYPE", "WRIT", _OLD),
            Tidy("TRAC1:UPD", "ON", _OLD),
            Tidy("DET:TRAC", "AVER"),
            Tidy("AVER:TYPE", "RMS"),
            _SWEEP_TIME,
            _VIDEO,
            _PREAMPLIFIER,
            _TEXT,
        ),
        trace="READ:SAN1?",
        ending="read",
        overload="STAT:QUES:INT:COND?",
        overload_bits=dict.fromkeys((4, 5), "it reports too much power at its input"),
    ),
    "ssa": SpectrumDialect(
        identity=r"Siglent[^,]*,(SSA|SVA)",
        mode=("INST SA",),
        trigger=_TRIGGER,
        tidy=(
            _UNIT,
            _FREQUENCY_OFFSET,
            _level_offset("DISP:WIND:TRAC:Y:SCAL:RLEV:OFFS"),
            _CLEAR_WRITE,
            Tidy("DET:TRAC1", "SAMP"),  # It has no RMS detector.
            _SWEEP_TIME,
            replace(_VIDEO, header="BWID:VID:AUTO"),
            _PREAMPLIFIER,
            _TEXT,
        ),
        bandwidth="BWID",
        sets_points=False,
        trace="TRAC:DATA? 1",
        ending="unsure",
    ),
    "dsa": _DSA,
    "rsa": replace(
        _DSA,
        identity=r"Rigol[^,]*,RSA",
        mode=("INST:SEL SA",),
        trigger=_TRIGGER,
        tidy=(*_RIGOL, Tidy("DET:TRAC1", "SAMP")),
    ),
}


def spectrum_dialect_of(identity: str) -> SpectrumDialect | None:
    known = SPECTRUM_DIALECTS.values()
    return next((each for each in known if matches_identity(each.identity, identity)), None)
