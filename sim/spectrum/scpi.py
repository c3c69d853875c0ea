"""Emulated SCPI spectrum analysers, each with its maker's commands.

A trace stays as it was until a sweep has been awaited. Holding, offsets, units and an external
trigger all have their effects, and settings are clipped silently.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from trtc_hw.arrays import FloatArray
from trtc_hw.devices import SIMULATED_MARK
from trtc_hw.sim.scpi import Call, ScpiDevice, ScpiError
from trtc_hw.sim.spectrum.front_end import FrontEnd
from trtc_hw.sim.vnas.sweeper import TimeSweep, Timing, steps
from trtc_hw.sim.vnas.trigger_input import TriggerInput
from trtc_hw.units import power_db

_UNITS_DB = {"DBM": 0.0, "DBMV": 47.0, "DBUV": 107.0}
_PEAK_DB = 2.0  # roughly what a peak detector adds to a noisy trace
_SWEEP_FACTOR = 2.5  # A swept filter needs this times span / bandwidth^2.
_LOOKS = 2  # A sweep that *OPC? does not await ends at this many looks at its trace or status.
_HOLDS = ("WRITe", "MAXHold", "MINHold", "AVERage", "VIEW", "BLANk")


@dataclass(frozen=True, kw_only=True)
class Model:
    identity: str  # with {} for the mark of a simulated device
    highest_hz: float
    points: tuple[int, int]
    # The header and keywords of each choice, the first being the preset's.
    choices: Mapping[str, tuple[str, ...]]
    flags: Mapping[str, str]
    bandwidths: tuple[str, ...] = ("BANDwidth", "BWIDth")
    attenuation: str = "[:SENSe]:POWer[:RF]:ATTenuation"
    reference: str = "DISPlay:WINDow1:TRACe:Y[:SCALe]:RLEVel"
    trace_name: str = "TRACE1"
    text: tuple[str, str] = (",", "")  # between the values, and after the last
    has_header: bool = False  # on a trace in ASCII
    awaits_sweep: bool = True  # whether *OPC? does
    overload: tuple[str, int] | None = None  # a query, and its value then
    has_measurements: bool = False  # CONF:SAN and READ:SAN1?


_TRIGGERS = ("IMMediate", "VIDeo", "EXTernal")
_COMMON = {
    "mode": ("INSTrument[:SELect]", "SA", "RTSA", "VNA"),
    "trigger": ("TRIGger[:SEQuence]:SOURce", *_TRIGGERS),
    "unit": ("UNIT:POWer", *_UNITS_DB),
    "hold": ("TRACe1:MODE", *_HOLDS),
    "format": ("FORMat[:TRACe][:DATA]", "ASCii", "REAL"),
    "detector": ("[:SENSe]:DETector:TRACe1[:FUNCtion]", "POSitive", "SAMPle", "AVERage"),
}
_PREAMPLIFIER = {"preamplifier": "[:SENSe]:POWer[:RF]:GAIN[:STATe]"}
_DSA = Model(
    identity="Rigol Technologies,DSA875,{},00.01.19",
    highest_hz=7.5e9,
    points=(101, 3001),
    choices={key: value for key, value in _COMMON.items() if key != "mode"}
    | {
        "trigger": ("TRIGger:SEQuence:SOURce", *_TRIGGERS),
        "detector": ("[:SENSe]:DETector[:FUNCtion]", "POSitive", "SAMPle", "RMS"),
    },
    flags=_PREAMPLIFIER,
    bandwidths=("BANDwidth",),
    reference="DISPlay:WINdow:TRACe:Y:SCALe:RLEVel",
    text=(", ", ""),
    has_header=True,
    awaits_sweep=False,
)
SCPI_MODELS = {
    "fsv": Model(
        identity="Rohde&Schwarz,FSV-40,1307.9002K40/{},3.60",
        highest_hz=40e9,
        points=(101, 32_001),
        choices=_COMMON
        | {
            "mode": ("INSTrument[:SELect]", "SANalyzer", "IQ"),
            "unit": ("CALCulate:UNIT:POWer", *_UNITS_DB),
            "hold": ("DISPlay[:WINDow]:TRACe1:MODE", *_HOLDS),
            "detector": ("[:SENSe]:DETector[:FUNCtion]", "APEak", "SAMPle", "RMS"),
        },
        flags={"preamplifier": "INPut:GAIN:STATe", "averaging": "[:SENSe]:AVERage[:STATe]"},
        attenuation="INPut:ATTenuation",
        reference="DISPlay[:WINDow]:TRACe1:Y[:SCALe]:RLEVel",
        overload=("STATus:QUEStionable:POWer:CONDition?", 1),
    ),
    "x_series": Model(
        identity="Keysight Technologies,N9030B,{},A.27.05",
        highest_hz=50e9,
        points=(1, 40_001),
        choices=_COMMON
        | {"hold": ("TRACe1:TYPE", *_HOLDS[:4]), "scale": ("[:SENSe]:AVERage:TYPE", "LOG", "RMS")},
        flags=_PREAMPLIFIER | {"averaging": "[:SENSe]:AVERage[:STATe]", "update": "TRACe1:UPDate"},
        overload=("STATus:QUEStionable:INTegrity:CONDition?", 16),
        has_measurements=True,
    ),
    "ssa": Model(
        identity="Siglent Technologies,SSA3075X Plus,{},3.2.2.5",
        highest_hz=7.5e9,
        points=(751, 751),
        choices=_COMMON | {"format": ("FORMat[:TRACe][:DATA]", "REAL", "ASCii")},
        flags=_PREAMPLIFIER,
        bandwidths=("BWIDth",),
        trace_name="1",
        text=(",", ",\0"),
        awaits_sweep=False,
    ),
    "dsa": _DSA,
    "rsa": replace(
        _DSA,
        identity="Rigol Technologies,RSA5065,{},00.03.02",
        highest_hz=6.5e9,
        points=(101, 10_001),
        choices=_COMMON,
        has_header=False,
    ),
}


class ScpiSpectrumAnalyser(ScpiDevice):
    def __init__(self, model: Model, front_end: FrontEnd, timing: Timing) -> None:
        self.front_end, self._model, self._timing = front_end, model, timing
        # It is neither triggered nor a source of samples here, so these two do nothing.
        self.trigger_input = TriggerInput()
        self.time_sweep: TimeSweep | None = None
        super().__init__(model.identity.format(SIMULATED_MARK))

    def add_commands(self) -> None:
        model = self._model
        self._shown_dbm: FloatArray = np.full(751, -200.0)
        self._running_dbm: FloatArray | None = None
        self._looks, self._is_armed = 0, False
        for key, (header, *keywords) in model.choices.items():
            self.chosen(header, key, *keywords)
        switches = {"continuous": "INITiate:CONTinuous", "timed": "[:SENSe]:SWEep:TIME:AUTO"}
        for key, header in (switches | dict(model.flags)).items():
            self.flag(header, key)
        self.choices |= dict.fromkeys([*switches, "update"], "1")
        self._limited("[:SENSe]:FREQuency:CENTer", "centre_hz", 1e9, 0, model.highest_hz)
        self._limited("[:SENSe]:FREQuency:SPAN", "span_hz", 1e9, 100, model.highest_hz)
        self._limited("[:SENSe]:SWEep:POINts", "points", 751, *model.points)
        self._limited(model.attenuation, "attenuation_db", 10, 0, 30)
        self._limited(model.reference, "reference_dbm", 0, -100, 20)
        self.stored(f"{model.reference}:OFFSet", "offset_db")
        self.stored("[:SENSe]:FREQuency:OFFSet", "offset_hz")
        self.stored("[:SENSe]:SWEep:COUNt", "count")
        self.numbers |= {"bandwidth_hz": 1e6, "sweep_s": 1e-3}
        for word in model.bandwidths:
            header = f"[:SENSe]:{word}[:RESolution]"
            self.numeric(header, lambda: self.numbers["bandwidth_hz"], self._set_bandwidth)
            self.flag(f"[:SENSe]:{word}:VIDeo:AUTO", "video")
        self.numeric("[:SENSe]:SWEep:TIME", self._sweep_s, self._set_sweep_time)
        self.on("INITiate[:IMMediate]", lambda _: self._start())
        self.on("TRACe[:DATA]?", self._trace, 1)
        self.on("STATus:OPERation:CONDition?", lambda _: str(8 * self._is_sweeping()))
        self.on("SYSTem:ERRor[:NEXT]?", self._next_error)
        if model.overload is not None:
            query, value = model.overload
            self.on(query, lambda _: str(value * self.front_end.overloaded))
        if model.has_measurements:
            self.on("CONFigure:SANalyzer", lambda _: None)
            self.on("READ:SANalyzer1?", self._read)

    def wait(self) -> None:
        if self._model.awaits_sweep:
            self._finish()

    def number_text(self, value: float) -> str:
        return str(value) if isinstance(value, int) else f"{value:.11E}"

    @property
    def _hung(self) -> bool:
        """Whether a sweep awaits a trigger, which never comes."""
        return self._is_armed and self.choices["trigger"] != "IMM"

    def _operation_complete(self, call: Call) -> str | None:
        return None if self._hung else super()._operation_complete(call)

    def _limited(self, header: str, key: str, preset: float, low: float, high: float) -> None:
        self.numbers[key] = preset
        self.numeric(
            header,
            lambda: self.numbers[key],
            lambda value: self.numbers.update({key: min(max(value, low), high)}),
        )

    def _set_bandwidth(self, hz: float) -> None:
        allowed = steps((1, 3), 10, 1e6)
        self.numbers["bandwidth_hz"] = next((each for each in allowed if each >= hz), allowed[-1])

    def _set_sweep_time(self, seconds: float) -> None:
        self.numbers["sweep_s"], self.choices["timed"] = seconds, "0"

    def _needed_s(self) -> float:
        return _SWEEP_FACTOR * self.numbers["span_hz"] / self.numbers["bandwidth_hz"] ** 2

    def _sweep_s(self) -> float:
        return self._needed_s() if self.choices["timed"] == "1" else self.numbers["sweep_s"]

    def _frequencies_hz(self) -> FloatArray:
        numbers = self.numbers
        ends = np.linspace(-0.5, 0.5, round(numbers["points"]))
        return numbers["centre_hz"] + numbers["span_hz"] * ends

    def _start(self) -> None:
        numbers, choices = self.numbers, self.choices
        if choices.get("mode", "SA") not in ("SA", "SAN"):
            raise ScpiError(-221)
        if choices["continuous"] == "1":
            raise ScpiError(-213)
        self._is_armed = choices["trigger"] != "IMM"
        if self._is_armed:
            return
        watts = self.front_end.sweep_w(
            self._frequencies_hz() - numbers["offset_hz"],
            numbers["bandwidth_hz"],
            numbers["attenuation_db"] - 20 * int(choices["preamplifier"]),
        )
        settled = min(self._sweep_s() / self._needed_s(), 1)  # A hurried filter reads low.
        peaks = choices["detector"] in ("APE", "POS")
        self._running_dbm, self._looks = power_db(watts * settled) + 30 + _PEAK_DB * peaks, 0

    def _finish(self) -> None:
        new, old, self._running_dbm = self._running_dbm, self._shown_dbm, None
        if new is None:
            return
        self._busy_s += self._timing.delay_s(self._sweep_s())
        hold = "AVER" if self.choices.get("averaging") == "1" else self.choices["hold"]
        if hold in ("VIEW", "BLAN") or self.choices["update"] == "0":
            return
        if hold != "WRIT" and len(old) == len(new):
            new = np.quantile([old, new], {"MINH": 0.0, "AVER": 0.5, "MAXH": 1.0}[hold], axis=0)
        self._shown_dbm = new

    def _is_sweeping(self) -> bool:
        self._looks += 1
        if not self._model.awaits_sweep and self._looks >= _LOOKS:
            self._finish()
        return self._hung or self._running_dbm is not None

    def _levels(self) -> FloatArray:
        return self._shown_dbm + self.numbers["offset_db"] + _UNITS_DB[self.choices["unit"]]

    def _trace(self, call: Call) -> bytes:
        if call.text().upper() != self._model.trace_name:
            raise ScpiError(-224)
        self._is_sweeping()
        return self._encoded(self._levels())

    def _read(self, _: Call) -> bytes | None:
        self._start()
        self._finish()
        levels = np.resize(self._levels(), len(frequencies_hz := self._frequencies_hz()))
        pairs = np.column_stack([frequencies_hz, levels]).ravel()
        return None if self._hung else self._encoded(pairs, digits=9)

    def _encoded(self, values: FloatArray, digits: int = 6) -> bytes:
        between, after = self._model.text
        if is_text := self.choices["format"] == "ASC":
            payload = (between.join(f"{x:.{digits}e}" for x in values.tolist()) + after).encode()
        else:
            payload = values.astype("<f4").tobytes()
        if is_text and not self._model.has_header:
            return payload
        return b"#9%09d%s" % (len(payload), payload)
