"""The commands that all emulated SCPI network analysers share."""

from collections.abc import Callable

import numpy as np

from trtc_hw.arrays import FloatArray
from trtc_hw.sim.scpi import Call, ScpiDevice, ScpiError
from trtc_hw.sim.vnas.sweeper import Measurement, Sweeper, TimeSweep, Timing
from trtc_hw.sim.vnas.trigger_input import PointSweep, TriggerInput


class ScpiVna(ScpiDevice):
    def __init__(self, identity: str, preset: Callable[[], Sweeper], timing: Timing) -> None:
        self.trigger_input = TriggerInput(self.external_sweep)
        self.time_sweep: TimeSweep | None = None
        self._preset = preset
        self._timing = timing
        super().__init__(identity)

    def reset(self) -> None:
        self.sweeper = self._preset()
        self.armed: PointSweep | None = None  # the last sweep that had to wait for triggers
        super().reset()

    def _execute(self, message: str) -> list[bytes]:
        with self.trigger_input.lock:
            return super()._execute(message)

    def external_sweep(self) -> PointSweep | None:
        """The sweep that a pulse at the trigger input would advance by one point."""
        return None

    @property
    def awaits_triggers(self) -> bool:
        return self.armed is not None and not self.armed.finished

    @property
    def radiates(self) -> bool:
        """Whether another receiver would hear port 1 now."""
        sweeper = self.sweeper
        return sweeper.rf_on and (sweeper.sampling or self.awaits_triggers or self.idles_on())

    def idles_on(self) -> bool:
        """Whether the source stays on when no sweep has been asked for."""
        return True

    def arm(self, groups: list[list[Measurement]], setup_s: float) -> None:
        self.armed = PointSweep(self.sweeper, groups, setup_s)
        self._busy_s += self._timing.reading_s
        self.trigger_input.sweep_armed()

    def abort(self) -> None:
        self.armed = None

    def add_sweep_commands(self, sense: str, source: str) -> None:
        """The settings and the error queue, which all but the LibreVNA spell alike."""
        sweeper = self.sweeper
        self.numeric(f"{sense}:FREQuency:STARt", lambda: sweeper.start_hz, sweeper.set_start)
        self.numeric(f"{sense}:FREQuency:STOP", lambda: sweeper.stop_hz, sweeper.set_stop)
        self.numeric(f"{sense}:SWEep:POINts", lambda: sweeper.points, sweeper.set_points)
        self.on(f"{sense}:SWEep:POINts", self._set_points, 1)
        for keyword in ("BWIDth", "BANDwidth"):
            header = f"{sense}:{keyword}[:RESolution]"
            self.numeric(header, lambda: sweeper.bandwidth_hz, sweeper.set_bandwidth)
        self.numeric(f"{sense}:AVERage:COUNt", lambda: sweeper.averages, sweeper.set_averages)
        self.on(f"{sense}:AVERage:CLEar", lambda _: sweeper.restart_averaging())
        header = f"{source}:POWer[:LEVel][:IMMediate][:AMPLitude]"
        self.numeric(header, lambda: sweeper.power_dbm, sweeper.set_power)
        self.on("SYSTem:ERRor[:NEXT]?", self._next_error)

    def add_frequency_offset(self, header: str) -> None:
        """A switch that moves the receivers off the source's frequency."""
        self.on(header, lambda call: self.set_frequency_offset(header, call.switch()), 1)

    def set_frequency_offset(self, setting: str, is_on: bool) -> None:
        offsets = self.sweeper.frequency_offsets
        (offsets.add if is_on else offsets.discard)(setting)

    def add_sweep_time(self) -> None:
        sweeper = self.sweeper
        self.numeric("SENSe1:SWEep:TIME", lambda: sweeper.sweep_time_s, sweeper.set_sweep_time)
        self.switched("SENSe1:SWEep:TIME:AUTO", sweeper, "fastest_sweep")

    def add_sweep_type(self, *cw_keywords: str) -> None:
        def put(call: Call) -> None:
            self.choices["type"] = call.choice("LINear", *cw_keywords)
            self.sweeper.is_cw = self.choices["type"] != "LIN"
            self.sweeper.is_time_sweep = self.choices["type"] == "CW"

        self.choices["type"] = "LIN"
        self.on("SENSe1:SWEep:TYPE", put, 1)
        self.on("SENSe1:SWEep:TYPE?", lambda _: self.choices["type"])
        if cw_keywords:
            self.numeric("SENSe1:FREQuency:CW", lambda: self.sweeper.cw_hz, self.sweeper.set_cw)

    def add_format_with_length(self) -> None:
        """FORM ASC,0, FORM REAL,32 and FORM REAL,64."""
        forms = {("ASC", 0): "ASC", ("REAL", 32): "REAL32", ("REAL", 64): "REAL64"}
        replies = {"ASC": "ASC,+0", "REAL32": "REAL,+32", "REAL64": "REAL,+64"}

        def put(call: Call) -> None:
            kind = call.choice("ASCii", "REAL")
            length = call.number(1) if kind == "REAL" or len(call.arguments) > 1 else 0
            if (kind, int(length)) not in forms:
                raise ScpiError(-224)
            self.choices["format"] = forms[kind, int(length)]

        self.on("FORMat[:DATA]", put, 2)
        self.on("FORMat[:DATA]?", lambda _: replies[self.choices["format"]])

    def wait(self) -> None:
        self._busy_s += self._timing.delay_s(self.sweeper.finish())

    def encode(self, values: FloatArray) -> str | bytes:
        """Numbers in the chosen format and byte order."""
        if self.choices["format"] == "ASC":
            return ",".join(f"{value:+.11E}" for value in values)
        order = "<" if self.choices["order"] == "SWAP" else ">"
        width = 4 if self.choices["format"] == "REAL32" else 8
        payload = np.asarray(values, f"{order}f{width}").tobytes()
        return b"#%d%d%s" % (len(str(len(payload))), len(payload), payload)

    def _set_points(self, call: Call) -> None:
        most = call.text().upper() in ("MAX", "MAXIMUM")
        self.sweeper.set_points(self.sweeper.limits.points[1] if most else call.number())

    def _operation_complete(self, call: Call) -> str | None:
        # A real instrument does not answer until the sweep ends.
        return None if self.awaits_triggers else super()._operation_complete(call)
