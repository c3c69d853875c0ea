"""The SCPI dialects, as tables for the one driver in analyser.py.

Each string is one message. In a list of commands, `*OPC?` is awaited and any other query is polled
until it gives TRUE. A setting is a header: the driver appends the value to set it, and a question
mark to read it back.

To add a dialect, add its table here and an emulator of the same name to sim/vnas. The contract
tests then run on it.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal


@dataclass(frozen=True)
class Condition:
    """A query, and a test of its reply. The test may raise `ValueError`."""

    query: str
    holds: Callable[[str], bool]


@dataclass(frozen=True, kw_only=True)
class PointTrigger:
    """How a family takes one point for each rising edge at its trigger input."""

    source: str  # the setting that takes the value EXT
    settings: dict[str, str]  # the other settings, in the order in which they are sent
    optional_settings: dict[str, str]  # those that some models lack
    arm: tuple[str, ...]
    abort: tuple[
        str, ...
    ]  # ends a sweep that still awaits triggers; `source` is set again after it
    finished: Condition
    waiting: Condition | None = None  # ready for a trigger; some models lack the query
    # A source and the command that triggers a point from it, to count the triggers that a sweep
    # needs. Without them, one trigger measures every trace.
    software_trigger: tuple[str, str] | None = None
    max_points: int  # what every model of the family allows
    setup_s: float  # a margin for the time from a trigger to the start of its point


@dataclass(frozen=True, kw_only=True)
class Dialect:
    identity: str  # a pattern for the start of "maker,model"
    prepare: tuple[str, ...]  # data format and trigger
    # These undo what an earlier user may have left, such as a frequency offset or other channels
    # that sweep. Not every model has each feature, so a refusal is ignored.
    tidy: tuple[str, ...] = ()
    tidy_port: tuple[str, ...] = ()  # sent before `tidy`, for each {port} in use
    advice: dict[str, str] = field(default_factory=dict)  # what to do if a command is refused
    attach: str | None = None  # connects a PC program to its hardware
    error_queue: bool = True  # SYST:ERR?; without it, *ESR?
    ports: int = 99  # the most that any model has; the instrument refuses those that it lacks
    long_parameter: str = "S{}_{}"  # the name of a parameter with a port above 9

    # Traces. The templates may use {name}, {number} (from 1) and {parameter}.
    # The catalogue lists "name,parameter,...", or with no `define`, the traces to choose from.
    catalogue: str | None = None
    trace_count: str | None = None
    define: str | None = None
    show: str | None = None  # puts a trace on the screen; it does not matter if that fails
    select: tuple[str, ...] = ()
    data: str

    # Settings.
    linear: tuple[str, ...] = ("SENS1:SWE:TYPE LIN",)
    cw: tuple[str, ...] = ()  # selects a CW sweep; without one, a span of zero serves
    cw_frequency: str = "SENS1:FREQ:CW"
    start: str = "SENS1:FREQ:STAR"
    stop: str = "SENS1:FREQ:STOP"
    points: str = "SENS1:SWE:POIN"
    min_points: int = 1
    power: str = "SOUR:POW"
    bandwidth: str = "SENS1:BWID"
    bandwidths_hz: tuple[int, ...] = ()  # the only values allowed, if there is such a list
    averages: str = "SENS1:AVER:COUN"
    averaging_on: tuple[str, ...] = ("SENS1:AVER:STAT 1",)  # may use {averages}
    averaging_off: tuple[str, ...] = ("SENS1:AVER:STAT 0",)
    sweep_time: str | None = "SENS1:SWE:TIME"
    rf_on: tuple[str, ...] = ("OUTP 1",)
    rf_off: str | None = "OUTP 0"
    rf_state: str | None = "OUTP?"

    # One reading.
    restart_averaging: tuple[str, ...] = ("SENS1:AVER:CLE",)
    trigger: tuple[str, ...]
    trigger_averaged: tuple[str, ...] = ()  # runs every average; else `trigger` is repeated
    # Little-endian doubles, "re,im,..." or "[x,re,im],...".
    encoding: Literal["binary", "pairs", "triples"] = "binary"

    point_trigger: PointTrigger | None = None
    time_sweep_type: str | None = None  # the sweep type whose points are evenly spaced in time
    holds_carrier: bool = True  # whether the source can stay on between sweeps
    # If it must be told to: the commands that keep a {port} on, and that undo this.
    keep_on: tuple[str, str] | None = None

    def spell(self, receiver: int, source: int) -> str:
        """The instrument's name for an S-parameter."""
        template = "S{}{}" if max(receiver, source) < 10 else self.long_parameter
        return template.format(receiver, source)


_KEYSIGHT = r"(Keysight|Agilent)[^,]*,"
_LITTLE_ENDIAN_DOUBLES = ("FORM REAL,64", "FORM:BORD SWAP")
FASTEST_SWEEP = "SENS1:SWE:TIME:AUTO ON"
# Bits of the ENA's operation status register.
_MEASURING, _WAITING_FOR_TRIGGER = 16, 32

_PNA = Dialect(
    # The E5080 is sold as an ENA, but it and the USB and PXI models run the PNA's firmware.
    identity=_KEYSIGHT + r"(N52\d\d|N338\d|E83[56]\d|E880\d|E508\d|P50\d\d|P9[34]\d\d|M9[348]\d\d)",
    prepare=(*_LITTLE_ENDIAN_DOUBLES, "SENS1:SWE:MODE HOLD", "TRIG:SOUR IMM"),
    tidy=(
        "SYST:CHAN:HOLD",
        "SOUR:POW:COUP ON",
        "SENS1:FOM OFF",
        "SENS1:SWE:TRIG:MODE CHAN",
        "TRIG:SCOP ALL",
        FASTEST_SWEEP,
    ),
    keep_on=("SOUR1:POW{port}:MODE ON", "SOUR1:POW{port}:MODE AUTO"),
    catalogue="CALC1:PAR:CAT:EXT?",
    define="CALC1:PAR:EXT '{name}',{parameter}",
    show="DISP:WIND:TRAC{number}:FEED '{name}'",
    select=("CALC1:PAR:SEL '{name}'",),
    data="CALC1:DATA? SDATA",
    cw=("SENS1:SWE:TYPE CW",),
    time_sweep_type="CW",
    averaging_on=("SENS1:AVER:STAT 1", "SENS1:AVER:MODE SWE", "SENS1:SWE:GRO:COUN {averages}"),
    trigger=("SENS1:SWE:MODE SING", "*OPC?"),
    trigger_averaged=("SENS1:SWE:MODE GRO", "*OPC?"),
    point_trigger=PointTrigger(
        source="TRIG:SOUR",
        settings={
            "TRIG:TYPE": "EDGE",
            "TRIG:SLOP": "POS",
            "TRIG:SCOP": "CURR",
            "SENS1:SWE:TRIG:MODE": "POIN",
            "SENS1:SWE:TRIG:DEL": "0",
        },
        optional_settings={
            # The USB and PXI models name their connectors otherwise, and keep the chosen one.
            "TRIG:ROUTE:INP": "MAIN",
            # With Accept Trigger Before Armed, a spare pulse would start the next sweep.
            "CONT:SIGN:TRIG:ATBA": "0",
        },
        arm=("SENS1:SWE:MODE SING",),
        abort=("SENS1:SWE:MODE HOLD", "ABOR"),
        finished=Condition("SENS1:SWE:MODE?", lambda mode: mode == "HOLD"),
        waiting=Condition("TRIG:STAT:READ? MEAS", lambda ready: int(ready) == 1),
        software_trigger=("MAN", "INIT1:IMM"),
        max_points=16_001,
        setup_s=50e-6,
    ),
)

_ENA_TIDY = (
    "DISP:WIND1:ACT",
    "TRIG:SCOP ACT",
    "TRIG:POIN OFF",
    "SOUR1:POW:PORT:COUP ON",
    "SENS1:OFFS OFF",
)
_ENA = Dialect(
    identity=_KEYSIGHT + r"E50[67]\d",
    prepare=("FORM:DATA REAL", "FORM:BORD SWAP", "INIT1:CONT ON", "TRIG:SOUR BUS"),
    tidy=(*_ENA_TIDY, "ABOR", FASTEST_SWEEP),
    ports=4,
    trace_count="CALC1:PAR:COUN",
    define="CALC1:PAR{number}:DEF {parameter}",
    select=("CALC1:PAR{number}:SEL",),
    data="CALC1:SEL:DATA:SDAT?",
    min_points=2,
    power="SOUR1:POW",
    bandwidth="SENS1:BAND",
    averaging_on=("SENS1:AVER:STAT 1", "TRIG:AVER ON"),
    trigger=("TRIG:SING", "*OPC?"),
    trigger_averaged=("TRIG:SING", "*OPC?"),
    point_trigger=PointTrigger(
        source="TRIG:SOUR",
        settings={"INIT1:CONT": "OFF", "TRIG:POIN": "ON"},
        optional_settings={"TRIG:SEQ:EXT:SLOP": "POS", "TRIG:EXT:LLAT": "ON", "TRIG:EXT:DEL": "0"},
        arm=("ABOR", "INIT1"),
        abort=("ABOR",),
        finished=Condition(
            "STAT:OPER:COND?", lambda bits: not int(bits) & (_MEASURING | _WAITING_FOR_TRIGGER)
        ),
        waiting=Condition("STAT:OPER:COND?", lambda bits: bool(int(bits) & _WAITING_FOR_TRIGGER)),
        software_trigger=("BUS", "TRIG"),
        max_points=1601,
        setup_s=200e-6,
    ),
)

_FIELDFOX = Dialect(
    identity=_KEYSIGHT + r"N99\d\d",
    prepare=('INST:SEL "NA"', "*OPC?", "INIT:CONT 0", "*OPC?", "FORM ASC,0"),
    tidy=("SOUR:POW:ALC MAN",),  # else the source may stay at its High setting
    ports=2,
    trace_count="CALC:PAR:COUN",
    define="CALC:PAR{number}:DEF {parameter}",
    select=("CALC:PAR{number}:SEL",),
    data="CALC:DATA:SDATA?",
    linear=(),
    start="SENS:FREQ:STAR",
    stop="SENS:FREQ:STOP",
    points="SENS:SWE:POIN",
    min_points=3,
    bandwidth="SENS:BWID",
    bandwidths_hz=(10, 30, 100, 300, 1_000, 10_000, 30_000, 100_000),
    averages="SENS:AVER:COUN",
    averaging_on=("AVER:MODE SWE",),
    averaging_off=(),
    sweep_time=None,
    rf_on=(),
    rf_off=None,
    restart_averaging=("AVER:CLE",),
    trigger=("INIT:IMM", "*OPC?"),
    encoding="pairs",
)

_ROHDE_TIDY = ("SENS1:FREQ:CONV FUND", "TRIG1:SOUR IMM", FASTEST_SWEEP)
_PORT_AT_BASE_FREQUENCY = "SOUR1:FREQ{port}:CONV:ARB:IFR 1,1,0,SWE"
_ZNB = Dialect(
    identity=r"Rohde[^,]*,ZN[BCDL]",
    prepare=(*_LITTLE_ENDIAN_DOUBLES, "INIT1:CONT OFF", "SENS1:SWE:COUN 1"),
    # RED averages complex values. The other modes may average magnitudes.
    tidy=(*_ROHDE_TIDY, "INIT:CONT:ALL OFF", "SENS1:AVER:MODE RED"),
    tidy_port=(_PORT_AT_BASE_FREQUENCY,),
    keep_on=("SOUR1:POW{port}:PERM ON", "SOUR1:POW{port}:PERM OFF"),
    advice={"SENS1:SWE:TYPE POIN": "Without a CW mode, sweep 3 points over a small span"},
    long_parameter="S{:02}{:02}",
    define="CALC1:PAR:SDEF '{name}','{parameter}'",
    select=("CALC1:PAR:SEL '{name}'",),
    data="CALC1:DATA? SDAT",
    cw=("SENS1:SWE:TYPE POIN",),
    time_sweep_type="CW",
    power="SOUR1:POW",
    bandwidth="SENS1:BAND",
    rf_on=("OUTP1 ON",),
    rf_off="OUTP1 OFF",
    rf_state="OUTP1?",
    trigger=("INIT1:IMM", "*OPC?"),
    point_trigger=PointTrigger(
        source="TRIG1:SOUR",
        settings={"TRIG1:LINK": "'POIN'", "TRIG1:SLOP": "POS"},
        optional_settings={"TRIG1:HOLD": "0"},
        arm=("*CLS", "INIT1:IMM", "*OPC"),
        # The models share no abort command, so the sweep is left to run freely to its end.
        abort=("TRIG1:SOUR IMM", "*OPC?"),
        finished=Condition("*ESR?", lambda bits: bool(int(bits) & 1)),
        max_points=4001,
        setup_s=50e-6,
    ),
)

# These two can also move a receiver's frequency on its own.
_ZNA = replace(
    _ZNB,
    identity=r"Rohde[^,]*,ZNA",
    tidy_port=(_PORT_AT_BASE_FREQUENCY, "SENS1:FREQ{port}:CONV:ARB 1,1,0,SWE"),
)
_ZVA = replace(
    _ZNB,
    identity=r"Rohde[^,]*,ZV[ABLT]",
    tidy=("SENS1:FREQ:CONV:ARB 1,1,0,SWE", *_ROHDE_TIDY, "INIT1:SCOP SING"),
)

_COPPER_MOUNTAIN = replace(
    _ENA,
    identity=r"(CMT|Copper Mountain|Planar)[^,]*,",
    # Text, since not every version of the program is known to send binary data over a socket.
    prepare=("FORM:DATA ASC", "INIT1:CONT 1", "TRIG:SOUR BUS"),
    tidy=_ENA_TIDY,
    encoding="pairs",
    sweep_time=None,
    point_trigger=None,
    power="SOUR:POW",
    bandwidth="SENS1:BWID",
    rf_on=("OUTP:STAT 1",),
    rf_off="OUTP:STAT 0",
    rf_state="OUTP:STAT?",
)

# SINGLE TRUE does not restart a sweep that is under way, so STOP goes first. STOP also idles the
# source, which runs only while the device sweeps.
_LIBREVNA_SWEEP = ("VNA:ACQ:STOP", "VNA:ACQ:SINGLE TRUE", "VNA:ACQ:FIN?")
_LIBREVNA = Dialect(
    identity=r"LibreVNA,",
    attach="DEV:CONN",
    prepare=("DEV:MODE VNA",),
    advice={"VNA:SWEEPTYPE LIN": "It needs a LibreVNA-GUI newer than 1.6.0, such as 1.6.5"},
    holds_carrier=False,
    error_queue=False,
    catalogue="VNA:TRAC:LIST?",
    data="VNA:TRAC:DATA? {parameter}",
    linear=("VNA:SWEEP FREQUENCY", "VNA:SWEEPTYPE LIN"),
    start="VNA:FREQ:START",
    stop="VNA:FREQ:STOP",
    points="VNA:ACQ:POINTS",
    min_points=2,
    power="VNA:STIM:LVL",
    bandwidth="VNA:ACQ:IFBW",
    averages="VNA:ACQ:AVG",
    averaging_on=(),
    averaging_off=(),
    sweep_time=None,
    rf_on=(),
    rf_off="VNA:ACQ:STOP",
    rf_state=None,
    restart_averaging=(),
    trigger=_LIBREVNA_SWEEP,
    trigger_averaged=_LIBREVNA_SWEEP,
    encoding="triples",
)

SCPI_DIALECTS = {
    "pna": _PNA,
    "ena": _ENA,
    "fieldfox": _FIELDFOX,
    "zna": _ZNA,
    "znb": _ZNB,
    "zva": _ZVA,
    "copper_mountain": _COPPER_MOUNTAIN,
    "librevna": _LIBREVNA,
}


def dialect_of(identity: str) -> Dialect | None:
    """The dialect of the instrument that gave this answer to *IDN?."""
    fields = ",".join(field.strip(' "') for field in identity.split(","))
    known = SCPI_DIALECTS.values()
    return next((each for each in known if re.match(each.identity, fields, re.IGNORECASE)), None)
