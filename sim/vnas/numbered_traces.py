"""Analysers whose traces have numbers: Keysight's ENA and FieldFox, and Copper Mountain's."""

from trtc_hw.sim.scpi import Call, ScpiError
from trtc_hw.sim.vnas.scpi import ScpiVna
from trtc_hw.sim.vnas.sweeper import Measurement
from trtc_hw.sim.vnas.trigger_input import PointSweep

_SETUP_S = 150e-6  # for each triggered point at zero span (E5070B/E5071B User's Guide, p. 248)
_WAITING_FOR_TRIGGER = 32  # in the operation status register


class _NumberedTraces(ScpiVna):
    selected: str

    def add_trace_commands(self, calculate: str, most: int) -> None:
        traces = self.sweeper.traces

        def set_count(count: float) -> None:
            names = [str(number + 1) for number in range(min(max(round(count), 1), most))]
            kept = {name: traces.get(name, Measurement("S11")) for name in names}
            traces.clear()
            traces.update(kept)
            self.selected = self.selected if self.selected in traces else "1"

        self.selected = "1"
        self.continuous = True
        set_count(1)
        self.numeric(f"{calculate}:PARameter:COUNt", lambda: len(traces), set_count)
        self.on(f"{calculate}:PARameter#:DEFine", self._define, 1)
        self.on(f"{calculate}:PARameter#:DEFine?", lambda call: traces[self._name(call)].parameter)
        self.on(f"{calculate}:PARameter#:SELect", self._select)

    def selected_data(self, _: Call) -> str | bytes:
        return self.encode(self.sweeper.data(self.sweeper.traces[self.selected]).view(float))

    def axis(self, _: Call) -> str | bytes:
        return self.encode(self.sweeper.frequencies_hz)

    def _name(self, call: Call) -> str:
        if str(call.suffix) not in self.sweeper.traces:
            raise ScpiError(-221)
        return str(call.suffix)

    def _select(self, call: Call) -> None:
        self.selected = self._name(call)

    def _define(self, call: Call) -> None:
        parameter = self.sweeper.parameter_named(call.text())
        if parameter is None:
            raise ScpiError(-224)
        self.sweeper.traces[self._name(call)] = Measurement(parameter)


class _BusTriggered(_NumberedTraces):
    """The commands that Copper Mountain shares with the ENA."""

    def add_commands(self) -> None:
        self.add_sweep_commands("SENSe1", "SOURce1")
        self.add_trace_commands("CALCulate1", most=16)
        self.add_sweep_type()
        self.add_frequency_offset("SENSe1:OFFSet[:STATe]")
        self.trigger_averages = False
        self.trigger_on_point = False
        self.active_channel = 1
        self.on("DISPlay:WINDow#:ACTivate", self._activate)
        self.chosen("TRIGger[:SEQuence]:SCOPe", "scope", "ALL", "ACTive")
        self.switched("TRIGger[:SEQuence]:POINt", self, "trigger_on_point")
        self.switched("SOURce1:POWer:PORT:COUPle", self.sweeper, "ports_coupled")
        self.chosen("FORMat:DATA", "format", "ASCii", "REAL", "REAL32")
        self.chosen("FORMat:BORDer", "order", "NORMal", "SWAPped")
        self.chosen("TRIGger[:SEQuence]:SOURce", "trigger", "INTernal", "EXTernal", "MANual", "BUS")
        self.switched("TRIGger[:SEQuence]:AVERage", self, "trigger_averages")
        self.switched("INITiate1:CONTinuous", self, "continuous")
        self.switched("SENSe1:AVERage[:STATe]", self.sweeper, "averaging")
        self.switched("OUTPut[:STATe]", self.sweeper, "rf_on")
        self.on("TRIGger[:SEQuence]:SINGle", self._trigger)
        self.on("CALCulate1[:SELected]:DATA:SDATa?", self.selected_data)
        self.on("SENSe1:FREQuency:DATA?", self.axis)

    def _activate(self, call: Call) -> None:
        self.active_channel = call.suffix

    def _trigger(self, _: Call) -> None:
        if self.choices["trigger"] != "BUS" or not self.continuous:
            raise ScpiError(-211)
        if self.trigger_on_point or (self.choices["scope"] == "ACT" and self.active_channel != 1):
            return  # One point is measured, or another channel: the trace stays old, with no error.
        runs_all = self.trigger_averages and self.sweeper.averaging
        self.sweeper.trigger(self.sweeper.averages if runs_all else 1)


class Ena(_BusTriggered):
    def add_commands(self) -> None:
        super().add_commands()
        self.add_sweep_time()
        self.low_latency = False
        self.chosen("TRIGger[:SEQuence]:EXTernal:SLOPe", "slope", "POSitive", "NEGative")
        self.switched("TRIGger[:SEQuence]:EXTernal:LLATency[:STATe]", self, "low_latency")
        self.stored("TRIGger[:SEQuence]:EXTernal:DELay", "delay_s")
        self.on("ABORt", lambda _: self.abort())
        self.on("INITiate1[:IMMediate]", self._initiate)
        self.on("TRIGger[:SEQuence][:IMMediate]", self._trigger_a_point)
        self.on("STATus:OPERation:CONDition?", self._condition)

    def external_sweep(self) -> PointSweep | None:
        listens = (self.choices["trigger"], self.choices["slope"]) == ("EXT", "POS")
        return self.armed if listens and self.trigger_on_point else None

    def _initiate(self, _: Call) -> None:
        if self.continuous or self.awaits_triggers:
            raise ScpiError(-213)
        self.arm(self.sweeper.traces_by_source(), _SETUP_S + self.numbers["delay_s"])

    def _trigger_a_point(self, _: Call) -> None:
        if self.armed is None or self.armed.finished:
            raise ScpiError(-211)
        if self.trigger_on_point:
            self.armed.take_point()
        else:
            self.armed.take_the_rest()

    def _condition(self, _: Call) -> str:
        return self.number_text(_WAITING_FOR_TRIGGER * (self.awaits_triggers or self.continuous))


class CopperMountain(_BusTriggered):
    def number_text(self, value: float) -> str:
        return f"{value:.12g}"


class FieldFox(_NumberedTraces):
    """It starts as a cable tester, and knows a network analyser's commands only in that mode."""

    def add_commands(self) -> None:
        self.choices["mode"] = "CAT"
        self.add_sweep_commands("[SENSe]", "SOURce")
        self.add_format_with_length()
        self.choices["order"] = "SWAP"
        self.on("INSTrument[:SELect]", self._set_mode, 1)
        self.on("INSTrument[:SELect]?", lambda _: f'"{self.choices["mode"]}"')

    def _set_mode(self, call: Call) -> None:
        if call.quoted().upper() != "NA":
            raise ScpiError(-224)
        if self.choices["mode"] == "NA":
            return
        self.choices["mode"] = "NA"
        self.sweeper.averaging = True
        self.add_trace_commands("CALCulate", most=4)
        self.chosen("[SENSe]:AVERage:MODE", "averaging", "SWEep")
        self.switched("INITiate:CONTinuous", self, "continuous")
        self.on("INITiate[:IMMediate]", self._initiate)
        self.chosen("SOURce:POWer:ALC[:MODE]", "level", "HIGH", "LOW", "MAN")
        self.on("CALCulate[:SELected]:DATA:SDATa?", self.selected_data)
        self.on("[SENSe]:FREQuency:DATA?", self.axis)

    def _initiate(self, _: Call) -> None:
        if self.continuous:
            raise ScpiError(-213)
        self.sweeper.trigger()
