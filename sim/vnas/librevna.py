"""The SCPI server of LibreVNA-GUI. It has no error queue and no binary data."""

from collections.abc import Callable

import numpy as np

from trtc_hw.sim.scpi import Call, ScpiError
from trtc_hw.sim.vnas.scpi import ScpiVna
from trtc_hw.sim.vnas.sweeper import Measurement

_COMMAND_ERROR = 32


class LibreVna(ScpiVna):
    """RF is on while it runs. A single sweep ends at the second poll, and never for `*OPC?`."""

    def add_commands(self) -> None:
        sweeper = self.sweeper
        sweeper.traces = {name: Measurement(name) for name in ("S11", "S12", "S21", "S22")}
        sweeper.averaging = True
        self.has_device = True
        self.is_attached = False
        self.polls_left = 0
        self.on("*IDN?", lambda _: self.identity.replace("SERIAL", self._serial_number()))
        self.on("*ESR?", self._event_status)
        self.on("*OPC?", lambda _: "1")
        self.on("DEVice:CONNect", self._attach)
        self.on("DEVice:CONNect?", lambda _: self._serial_number())
        self.chosen("DEVice:MODE", "mode", "SA", "VNA", "GEN")
        self.chosen("VNA:SWEEP", "sweep", "FREQUENCY")
        self.chosen("VNA:SWEEPTYPE", "type", "LIN")
        self._whole("VNA:FREQuency:START", lambda: sweeper.start_hz, sweeper.set_start)
        self._whole("VNA:FREQuency:STOP", lambda: sweeper.stop_hz, sweeper.set_stop)
        self._whole("VNA:ACQuisition:POINTS", lambda: sweeper.points, sweeper.set_points)
        self._whole("VNA:ACQuisition:IFBW", lambda: sweeper.bandwidth_hz, sweeper.set_bandwidth)
        self._whole("VNA:ACQuisition:AVG", lambda: sweeper.averages, sweeper.set_averages)
        self.numeric("VNA:STIMulus:LVL", lambda: sweeper.power_dbm, sweeper.set_power)
        self.on("VNA:ACQuisition:STOP", lambda _: setattr(sweeper, "rf_on", False))
        self.on("VNA:ACQuisition:SINGLE", self._single, 1)
        self.on("VNA:ACQuisition:FINished?", self._finished)
        self.on("VNA:TRACe:LIST?", lambda _: ",".join(sweeper.traces))
        self.on("VNA:TRACe:DATA?", self._data, 1)

    def number_text(self, value: float) -> str:
        return f"{value:.12g}"

    def _serial_number(self) -> str:
        return "0123456789AB" if self.is_attached else "Not connected"

    def _whole(self, header: str, get: Callable[[], float], put: Callable[[float], None]) -> None:
        def put_digits(call: Call) -> None:
            if not call.text().isdigit():
                raise ScpiError(-104)
            put(call.number())

        self.numeric(header, get, put)
        self.on(header, put_digits, 1)

    def _event_status(self, _: Call) -> str:
        status = _COMMAND_ERROR if self.errors else 0
        self.errors.clear()
        return str(status)

    def _attach(self, _: Call) -> None:
        if not self.has_device:
            raise ScpiError(-221)
        self.is_attached = True

    def _single(self, call: Call) -> None:
        call.choice("TRUE")
        # As in the program's source, this does not restart a single sweep that is under way.
        if self.sweeper.rf_on and self.polls_left:
            return
        self.sweeper.rf_on = True
        self.polls_left = 2
        for trace in self.sweeper.traces.values():
            trace.shown = None
        if self._can_sweep():
            self.sweeper.restart_averaging()
            self.sweeper.trigger(self.sweeper.averages)

    def _can_sweep(self) -> bool:
        return self.is_attached and self.choices["mode"] == "VNA"

    def _finished(self, _: Call) -> str:
        if self.polls_left and self.sweeper.rf_on and self._can_sweep():
            self.polls_left -= 1
            if not self.polls_left:
                self.wait()
                self.sweeper.rf_on = False
        return "FALSE" if self.polls_left else "TRUE"

    def _data(self, call: Call) -> str:
        sweeper = self.sweeper
        if call.text().upper() not in sweeper.traces:
            raise ScpiError(-224)
        values = sweeper.traces[call.text().upper()].shown
        if values is None:
            return "EMPTY"
        axis = np.linspace(sweeper.start_hz, sweeper.stop_hz, len(values))
        if sweeper.start_hz == sweeper.stop_hz:
            axis = np.arange(len(values)) / sweeper.bandwidth_hz
        triples = zip(axis, values.real, values.imag, strict=True)
        return ",".join(f"[{x:.6g},{real:.6g},{imaginary:.6g}]" for x, real, imaginary in triples)
