"""Analysers whose traces have names: Keysight's PNA, and Rohde & Schwarz's ZNA, ZNB and ZVA."""

from trtc_hw.sim.scpi import Call, ScpiError
from trtc_hw.sim.vnas.scpi import ScpiVna
from trtc_hw.sim.vnas.sweeper import Measurement
from trtc_hw.sim.vnas.trigger_input import PointSweep

# From a trigger to the start of its point. The makers give no figure, so this one is a guess.
_SETUP_S = 20e-6


class _NamedTraces(ScpiVna):
    def add_common_commands(self, first_name: str, first_parameter: str) -> None:
        self.sweeper.traces[first_name] = Measurement(first_parameter)
        self.selected = first_name
        self.ports_kept_on: set[int] = set()
        self.add_sweep_commands("SENSe1", "SOURce1")
        self.add_sweep_time()
        self.add_format_with_length()
        self.chosen("FORMat:BORDer", "order", "NORMal", "SWAPped")
        self.switched("SENSe1:AVERage[:STATe]", self.sweeper, "averaging")
        self.switched("OUTPut1[:STATe]", self.sweeper, "rf_on")
        self.on("CALCulate1:PARameter:SELect", self.select, 2)
        self.on("CALCulate1:PARameter:DELete", self.delete, 1)

    def keep_port_on(self, port: int, is_on: bool) -> None:
        (self.ports_kept_on.add if is_on else self.ports_kept_on.discard)(port)

    def existing(self, name: str) -> Measurement:
        if name not in self.sweeper.traces:
            raise ScpiError(-224)
        return self.sweeper.traces[name]

    def select(self, call: Call) -> None:
        self.existing(call.quoted())
        self.selected = call.quoted()

    def delete(self, call: Call) -> None:
        self.existing(call.quoted())
        del self.sweeper.traces[call.quoted()]

    def catalogue(self) -> str:
        return ",".join(f"{name},{trace.parameter}" for name, trace in self.sweeper.traces.items())

    def selected_data(self, call: Call) -> str | bytes:
        call.choice("SDATa")
        return self.encode(self.sweeper.data(self.existing(self.selected)).view(float))


class Pna(_NamedTraces):
    def add_commands(self) -> None:
        sweeper = self.sweeper
        self.add_common_commands("CH1_S11_1", "S11")
        self.add_sweep_type("CW")
        self.add_frequency_offset("SENSe1:FOM[:STATe]")
        self.displayed = {1: self.selected}
        self.groups = 1
        self.choices["mode"] = "CONT"
        self.chosen("TRIGger[:SEQuence]:SOURce", "trigger", "IMMediate", "EXTernal", "MANual")
        self.chosen("TRIGger[:SEQuence]:TYPE", "detection", "LEVel", "EDGE")
        self.chosen("TRIGger[:SEQuence]:SLOPe", "slope", "POSitive", "NEGative")
        self.chosen("TRIGger[:SEQuence]:ROUTE:INPut", "connector", "MAIN", "MATH", "PULSE3")
        self.chosen("TRIGger[:SEQuence]:SCOPe", "scope", "ALL", "CURRent", "ACTive")
        self.chosen("SENSe1:SWEep:TRIGger:MODE", "each", "CHANnel", "POINt")
        self.chosen("SENSe1:COUPle", "coupling", "ALL", "NONE")  # NONE is the alternate sweep.
        self.stored("SENSe1:SWEep:TRIGger:DELay", "delay_s")
        self.trigger_input.remembers = False
        self.switched("CONTrol:SIGNal:TRIGger:ATBA", self.trigger_input, "remembers")
        self.on("SOURce1:POWer#:MODE", self._set_source_mode, 1)
        self.on("TRIGger:STATus:READy?", self._ready, 1)
        self.on("INITiate1[:IMMediate]", self._manual_trigger)
        self.on("ABORt", lambda _: self.abort())
        self.chosen("SENSe1:AVERage:MODE", "averaging", "SWEep", "POINt")
        self.on("SENSe1:SWEep:MODE", self._set_mode, 1)
        self.on("SENSe1:SWEep:MODE?", self._mode)
        self.on("SYSTem:CHANnels:HOLD", lambda _: self.choices.update(mode="HOLD"))
        self.switched("SOURce1:POWer:COUPle", sweeper, "ports_coupled")
        self.numeric("SENSe1:SWEep:GROups:COUNt", lambda: self.groups, self._set_groups)
        self.on("CALCulate1:PARameter[:DEFine]:EXTended", self._define, 2)
        self.on("CALCulate1:PARameter:CATalog:EXTended?", self._catalogue)
        self.on("CALCulate1:PARameter:SELect?", lambda _: f'"{self.selected}"')
        self.on("CALCulate1:DATA?", self._data, 1)
        self.on("SENSe1:X[:VALues]?", lambda _: self.encode(sweeper.frequencies_hz))
        self.on("DISPlay:WINDow1:TRACe#:FEED", self._feed, 1)
        # scikit-rf's driver also uses these.
        self.on("DISPlay:WINDow1:CATalog?", self._displayed_numbers)
        self.on("SYSTem:ACTive:CHANnel?", lambda _: "+1")
        self.on("SYSTem:ACTive:MEASurement?", lambda _: f'"{self.selected}"')
        self.on("SYSTem:CAPability:HARDware:PORTs:COUNt?", lambda _: f"+{sweeper.ports}")

    def external_sweep(self) -> PointSweep | None:
        # Only rising edges at the Meas Trig In connector are emulated.
        keys = ("trigger", "connector", "detection", "slope", "each")
        listens = [self.choices[key] for key in keys] == ["EXT", "MAIN", "EDGE", "POS", "POIN"]
        return self.armed if listens else None

    def idles_on(self) -> bool:
        # Keysight's help says that the source may be on or off in HOLD. This assumes the worst.
        return self.choices["mode"] == "CONT" or 1 in self.ports_kept_on

    def _set_source_mode(self, call: Call) -> None:
        self.keep_port_on(call.suffix, call.choice("AUTO", "ON") == "ON")

    def delete(self, call: Call) -> None:
        super().delete(call)
        self.displayed = {n: name for n, name in self.displayed.items() if name != call.quoted()}

    def _define(self, call: Call) -> None:
        parameter = self.sweeper.parameter_named(call.text(1).strip("'\""))
        if parameter is None:
            raise ScpiError(-224)
        if call.quoted() in self.sweeper.traces:
            raise ScpiError(-221)
        self.sweeper.traces[call.quoted()] = Measurement(parameter)

    def _catalogue(self, _: Call) -> str:
        return f'"{self.catalogue() or "NO CATALOG"}"'

    def _feed(self, call: Call) -> None:
        self.existing(call.quoted())
        if call.suffix in self.displayed:
            raise ScpiError(-221)
        self.displayed[call.suffix] = call.quoted()

    def _displayed_numbers(self, _: Call) -> str:
        return f'"{",".join(map(str, sorted(self.displayed))) or "EMPTY"}"'

    def _set_groups(self, count: float) -> None:
        self.groups = min(max(round(count), 1), self.sweeper.limits.averages)

    def _set_mode(self, call: Call) -> None:
        mode = call.choice("HOLD", "CONTinuous", "SINGle", "GROups")
        self.abort()
        if mode == "SING" and self.choices["trigger"] != "IMM":
            groups = self.sweeper.traces_by_source()
            if self.choices["coupling"] == "NONE":
                groups = [[trace] for group in groups for trace in group]
            self.arm(groups, _SETUP_S + self.numbers["delay_s"])
        elif mode in ("SING", "GRO") and self.choices["trigger"] == "IMM":
            sweeps = self.groups if mode == "GRO" else 1
            if self.sweeper.averaging and self.choices["averaging"] == "POIN":
                self.sweeper.restart_averaging()
                sweeps = self.sweeper.averages
            self.sweeper.trigger(sweeps, self.time_sweep)
            mode = "HOLD"
        self.choices["mode"] = mode

    def _mode(self, _: Call) -> str:
        self.wait()
        if self.choices["mode"] == "SING" and not self.awaits_triggers:
            self.choices["mode"] = "HOLD"
        return self.choices["mode"]

    def _ready(self, call: Call) -> str:
        call.choice("MEAS", "ANY")
        return str(int(self.awaits_triggers and self.choices["trigger"] == "EXT"))

    def _manual_trigger(self, _: Call) -> None:
        if self.choices["trigger"] != "MAN" or self.armed is None or self.armed.finished:
            raise ScpiError(-213)
        if self.choices["each"] == "POIN":
            self.armed.take_point()
        else:
            self.armed.take_the_rest()

    def _data(self, call: Call) -> str | bytes:
        trace = self.existing(self.selected)
        if trace.running is None and self.choices["mode"] == "CONT":
            # A free-running channel fills a new trace by itself. It then goes stale, so that a
            # test can catch a client that never triggers.
            self.sweeper.sweep_trace(trace)
            trace.shown = trace.running
        return self.selected_data(call)


class _RohdeSchwarz(_NamedTraces):
    """`other_channels_sweep` says whether channels other than 1 would radiate."""

    def add_commands(self) -> None:
        self.add_common_commands("Trc1", "S21")
        self.add_sweep_type("POINt", "CW")
        self.continuous = True
        self.sweeps = 1
        self.completion_requested = False
        self.chosen("TRIGger1[:SEQuence]:SOURce", "trigger", "IMMediate", "EXTernal", "MANual")
        self.on("TRIGger1[:SEQuence]:SOURce", self._set_source, 1)
        self.chosen("TRIGger1[:SEQuence]:SLOPe", "slope", "POSitive", "NEGative")
        self.choices["each"] = "SWE"
        self.on("TRIGger1[:SEQuence]:LINK", self._set_link, 1)
        self.on("TRIGger1[:SEQuence]:LINK?", lambda _: f"'{self.choices['each']}'")
        self.stored("TRIGger1[:SEQuence]:HOLDoff", "delay_s")
        self.on("*OPC", lambda _: setattr(self, "completion_requested", True))
        self.on("*CLS", self._clear_status)
        self.on("*ESR?", self._event_status)
        self.on("SOURce1:POWer#:PERManent[:STATe]", self._set_permanent, 1)
        self.other_channels_sweep = True
        self.switched("INITiate1:CONTinuous", self, "continuous")
        self.add_conversion("SOURce1:FREQuency#:CONVersion:ARBitrary:IFRequency")
        self.numeric("SENSe1:SWEep:COUNt", lambda: self.sweeps, self._set_sweeps)
        self.on("INITiate1[:IMMediate]", self._initiate)
        self.on("CALCulate1:PARameter:SDEFine", self._define, 2)
        self.on("CALCulate1:PARameter:CATalog?", lambda _: f"'{self.catalogue()}'")
        self.on("CALCulate1:DATA?", self.selected_data, 1)
        self.on("CALCulate1:DATA:STIMulus?", lambda _: self.encode(self.sweeper.frequencies_hz))

    def number_text(self, value: float) -> str:
        return f"{value:.12g}"

    def add_conversion(self, header: str) -> None:
        """A frequency of numerator / denominator x the channel's, plus an offset."""

        def put(call: Call) -> None:
            sweeps = call.choice("SWEep", "CW", "FIXed", position=3) == "SWE"
            unmoved = sweeps and call.number(0) == call.number(1) and call.number(2) == 0
            self.set_frequency_offset(f"{header} {call.suffix}", not unmoved)

        self.on(header, put, 4)

    def external_sweep(self) -> PointSweep | None:
        listens = [self.choices[key] for key in ("trigger", "slope", "each")] == [
            "EXT",
            "POS",
            "POIN",
        ]
        return self.armed if listens else None

    def idles_on(self) -> bool:
        # The documents that we could read do not say, so this assumes the worst.
        return self.continuous or 1 in self.ports_kept_on

    def _set_permanent(self, call: Call) -> None:
        self.keep_port_on(call.suffix, call.switch())

    def _set_source(self, call: Call) -> None:
        self.choices["trigger"] = call.choice("IMMediate", "EXTernal", "MANual")
        if self.choices["trigger"] == "IMM" and self.armed is not None:
            self.armed.take_the_rest()

    def _set_link(self, call: Call) -> None:
        self.choices["each"] = Call((call.quoted(),), 1).choice(
            "SWEep", "POINt", "SEGMent", "PPOint"
        )

    def _clear_status(self, _: Call) -> None:
        self.errors.clear()
        self.completion_requested = False

    def _event_status(self, _: Call) -> str:
        complete = self.completion_requested and not self.awaits_triggers
        if complete:
            self.completion_requested = False
            self.wait()
        return str(int(complete))

    def _set_sweeps(self, count: float) -> None:
        self.sweeps = min(max(round(count), 1), self.sweeper.limits.averages)

    def _initiate(self, _: Call) -> None:
        if self.continuous or self.awaits_triggers:
            raise ScpiError(-213)
        if self.choices["trigger"] == "IMM":
            self.sweeper.trigger(self.sweeps, self.time_sweep)
        else:
            # One trigger covers every source port of its point.
            self.arm([list(self.sweeper.traces.values())], _SETUP_S + self.numbers["delay_s"])

    def _define(self, call: Call) -> None:
        parameter = self.sweeper.parameter_named(call.quoted(1), long_form=r"S(\d\d)(\d\d)")
        if parameter is None:
            raise ScpiError(-224)
        self.sweeper.traces[call.quoted()] = Measurement(parameter)
        self.selected = call.quoted()


class Znb(_RohdeSchwarz):
    def add_commands(self) -> None:
        super().add_commands()
        # The preset mode is AUTO, which goes by the trace format. This assumes the worst of it.
        self.sweeper.averages_magnitudes = True
        self.on("SENSe1:AVERage:MODE", self._set_averaging_mode, 1)
        self.on("INITiate:CONTinuous:ALL", self._set_all_continuous, 1)

    def _set_averaging_mode(self, call: Call) -> None:
        mode = call.choice("AUTO", "FLATten", "REDuce", "MOVing")
        self.sweeper.averages_magnitudes = mode in ("AUTO", "FLAT")

    def _set_all_continuous(self, call: Call) -> None:
        self.continuous = self.other_channels_sweep = call.switch()


class Zna(Znb):
    def add_commands(self) -> None:
        super().add_commands()
        self.add_conversion("SENSe1:FREQuency#:CONVersion:ARBitrary")


class Zva(_RohdeSchwarz):
    def add_commands(self) -> None:
        super().add_commands()
        self.add_conversion("SENSe1:FREQuency:CONVersion:ARBitrary")
        self.on("INITiate1[:IMMediate]:SCOPe", self._set_scope, 1)

    def _set_scope(self, call: Call) -> None:
        self.other_channels_sweep = call.choice("ALL", "SINGle") == "ALL"
