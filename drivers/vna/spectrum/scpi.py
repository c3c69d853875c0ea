"""Sweeps of a SCPI spectrum analyser. What differs between the makers is in dialects.py."""

import math
import time

import numpy as np

from trtc_hw.arrays import FloatArray
from trtc_hw.drivers.recovery import LinkFault, unexpected
from trtc_hw.drivers.visa.session import Session
from trtc_hw.drivers.visa.setup import Setup, Tidy
from trtc_hw.drivers.vna.spectrum.analyser import InputSettings, Overload
from trtc_hw.drivers.vna.spectrum.carrier import Spectrum, as_watts
from trtc_hw.drivers.vna.spectrum.dialects import SpectrumDialect
from trtc_hw.errors import DeviceError

_POINTS = {False: 101, True: 1001}  # by whether it is searching; a model may keep its own number
_FEWEST_POINTS = 51
_MODE_CHANGE_S = 10.0  # A Rigol RSA takes 8 s.
_SWEEP_MARGIN = 3  # The stated sweep time leaves out the computing of an FFT.
_LATE_START_S = 0.3
_POLL_S = 0.002
_SWEEPING = 1 << 3  # in the operation status
_TAIL_BYTES = 80  # a trace's last five points or so


class ScpiSweeper:
    def __init__(self, session: Session, name: str, dialect: SpectrumDialect) -> None:
        self._session, self._name, self._dialect = session, name, dialect
        self._setup = Setup(session, name)
        self._asked_hz = math.nan, math.nan  # the centre and the span that are set
        self._span_hz = self._sweep_s = math.nan  # as read back
        self._last_trace: bytes | None = None

    @property
    def identity(self) -> str:
        return self._session.identity

    def connect(self) -> None:
        self._session.connect()
        self._session.identify()

    def close(self) -> None:
        self._session.close()

    def set_up(self, settings: InputSettings) -> float:
        dialect, setup = self._dialect, self._setup
        # A sweep that awaits a trigger would keep *OPC? from answering.
        free_run = f"{dialect.trigger.header} {dialect.trigger.value}"
        self._session.send([*dialect.mode, free_run])
        if dialect.mode:
            self._session.send(["*OPC?"], _MODE_CHANGE_S)
        setup.begin()
        overload = "an overload could go unnoticed"
        setup.tidy(
            [
                dialect.trigger,
                *dialect.tidy,
                Tidy("INIT:CONT", "OFF", "a sweep could have begun before its pattern"),
                Tidy(dialect.attenuation, str(settings.attenuation_db), overload),
                Tidy(dialect.reference, str(settings.reference_dbm), overload),
            ]
        )
        # The span narrows first, since a narrow filter across the last user's would take hours.
        self._asked_hz = math.nan, math.nan
        self._tune(settings.frequency_hz, 100 * settings.bandwidth_hz, searching=False)
        self._asked_hz = math.nan, math.nan
        setup.require(f"{dialect.bandwidth} {settings.bandwidth_hz:.12g}{dialect.hertz}")
        return self._positive(f"{dialect.bandwidth}?")

    def sweep(self, centre_hz: float, span_hz: float, searching: bool) -> Spectrum:
        dialect = self._dialect
        self._tune(centre_hz, span_hz, searching)
        levels_dbm = self._levels(self._fresh_trace())
        status = int(self._setup.number(dialect.overload) or 0) if dialect.overload else 0
        self._setup.check_errors("a sweep")
        for bit, cause in dialect.overload_bits.items():
            if status >> bit & 1:
                raise Overload(cause)
        frequencies_hz = centre_hz + self._span_hz * np.linspace(-0.5, 0.5, len(levels_dbm))
        return Spectrum(frequencies_hz, as_watts(levels_dbm))

    def _tune(self, centre_hz: float, span_hz: float, searching: bool) -> None:
        setup, hertz = self._setup, self._dialect.hertz
        (old_centre_hz, old_span_hz), self._asked_hz = self._asked_hz, (math.nan, math.nan)
        if span_hz != old_span_hz:
            setup.require(f"FREQ:SPAN {span_hz:.12g}{hertz}")
            if self._dialect.sets_points:
                setup.tidy([Tidy("SWE:POIN", str(_POINTS[searching]))])
        if (centre_hz, span_hz) != (old_centre_hz, old_span_hz):
            setup.require(f"FREQ:CENT {centre_hz:.12g}{hertz}")
            got_hz = self._session.number("FREQ:CENT?")
            if not math.isclose(got_hz, centre_hz, rel_tol=1e-5):
                raise DeviceError(
                    f"{self._name} did not take the settings: the frequency is {got_hz:.12g} Hz, "
                    f"not {centre_hz:.12g} Hz"
                )
            self._last_trace = None
        if span_hz != old_span_hz:
            self._span_hz = self._positive("FREQ:SPAN?")
            self._sweep_s = self._session.number("SWE:TIME?")
        self._asked_hz = centre_hz, span_hz

    def _fresh_trace(self) -> bytes:
        session, ending, wait_s = self._session, self._dialect.ending, _SWEEP_MARGIN * self._sweep_s
        if ending == "read":
            return self._fetch(wait_s)
        if ending == "opc":
            if (reply := session.query("INIT;*OPC?", wait_s)) not in (b"1", b"+1"):
                raise unexpected("INIT;*OPC?", reply)
            return self._fetch()
        # These may say that they are idle before the sweep has begun. Noise changes every point in
        # every sweep, so the sweep is over once the end of the trace has changed too.
        old = self._last_trace or self._fetch()
        session.send(["INIT", "*OPC?"] if ending == "unsure" else ["INIT"], wait_s)
        began_s = time.monotonic()
        while True:
            waited_s = time.monotonic() - began_s
            if not self._is_sweeping():
                self._last_trace = trace = self._fetch()
                changed = trace[-_TAIL_BYTES:] != old[-_TAIL_BYTES:]
                if (changed or waited_s > wait_s + _LATE_START_S) and not self._is_sweeping():
                    return trace
            if waited_s > wait_s + _LATE_START_S + session.timeout_s:
                raise LinkFault(f"its sweep had not ended after {waited_s:.3g} s")
            time.sleep(max(_POLL_S, waited_s / 4))

    def _is_sweeping(self) -> bool:
        if self._dialect.ending != "status":
            return False
        return bool(int(self._session.number("STAT:OPER:COND?")) & _SWEEPING)

    def _fetch(self, wait_s: float = 0.0) -> bytes:
        # A Rigol DSA sends even text as a block.
        return self._session.query(self._dialect.trace, wait_s, block_bytes=0)

    def _levels(self, trace: bytes) -> FloatArray:
        try:
            values = np.array(trace.replace(b"\0", b"").strip(b", \r\n").split(b","), dtype=float)
            if self._dialect.ending == "read":
                values = values.reshape(-1, 2)[:, 1]
        except ValueError:
            raise unexpected(self._dialect.trace, trace) from None
        if len(values) < _FEWEST_POINTS:
            raise unexpected(self._dialect.trace, trace)
        return values

    def _positive(self, query: str) -> float:
        if (value := self._session.number(query)) <= 0:
            raise DeviceError(f"{self._name} did not take the settings: {query} gives {value:g}")
        return value
