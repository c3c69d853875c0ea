"""A spectrum analyser as an `Analyser`: it finds the carrier, follows it, and reads its power.

Each reading sweeps a few bandwidths around the carrier, and so shows where the carrier is now. In
zero span, a carrier that had wandered would only read low.
"""

import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from trtc_hw.arrays import ComplexArray
from trtc_hw.devices import SweepSettings
from trtc_hw.drivers.files.sweeps.sweep import parameter_ports
from trtc_hw.drivers.recovery import Recovery
from trtc_hw.drivers.vna.spectrum.carrier import (
    Spectrum,
    least_carrier_w,
    peak_hz,
    power_w,
    without,
)
from trtc_hw.drivers.vna.sweep_checks import check_request
from trtc_hw.errors import DeviceError, InputError
from trtc_hw.units import dbm_to_w, power_db

_SEARCH_PPM = 50.0
# These are in resolution bandwidths. A search needs about two points in each; a tinySA has 450.
_READING_SPAN, _SEARCH_SPAN = 4, 250
_WHOLE_PEAK = 1.0  # Farther from the centre, the span cuts off a flank of the peak.
_RETUNE = 0.25  # The span is centred anew once the carrier is this far from its centre.
# A search covers this many spans on either side. With a narrow filter, more would seem to hang.
_MOST_SPANS_ASIDE = 6
_MOST_RETUNES = 3
_MIXER_DBM = -20.0  # The attenuator brings the reference level down to this.
_MOST_ATTENUATION_DB = 30
_CLIPPED_DB = 0.1  # A trace that is cut off at the reference level may end just under it.


class NoCarrier(DeviceError):
    """The carrier does not stand above the noise, with the panel as it is."""


class Overload(Exception):
    """An instrument has reported one. The argument says of what kind."""


@dataclass(frozen=True)
class InputSettings:
    frequency_hz: float
    bandwidth_hz: float
    reference_dbm: int
    attenuation_db: int


class Sweeper(Protocol):
    """One kind of instrument. A `LinkFault` makes its caller connect and set up again."""

    @property
    def identity(self) -> str: ...

    def connect(self) -> None:
        """Open the link anew, and identify the instrument."""

    def set_up(self, settings: InputSettings) -> float:
        """Undo what the last user left, and return the resolution bandwidth that is read back."""

    def sweep(self, centre_hz: float, span_hz: float, searching: bool) -> Spectrum:
        """One sweep that begins after this call. A search has more points."""

    def close(self) -> None: ...


class SpectrumAnalyser:
    """A reading is real: the root of the received power over that of the source."""

    power_only = True

    def __init__(
        self, sweeper: Sweeper, name: str, retries: int, reference_level_dbm: float | None
    ) -> None:
        self.name = name
        self.carrier_hz: float | None = None  # where it was last seen, on this analyser's scale
        self.sees_carrier = False  # in the last reading
        self.bandwidth_hz = math.nan
        self._sweeper, self._retries, self._reference_dbm = sweeper, retries, reference_level_dbm
        self._recovery = Recovery(name, sweeper.connect)
        self._settings: SweepSettings | None = None
        self._input: InputSettings | None = None
        self._background: Spectrum | None = None
        self._applied_on = 0  # the connection on which the instrument was set up
        self._centre_hz = self._least_w = math.nan
        try:
            self._recovery.attempt(lambda: None, retries)
        except BaseException:
            self.close()
            raise

    @property
    def identity(self) -> str:
        return self._sweeper.identity

    def configure(self, settings: SweepSettings) -> SweepSettings:
        """`power_dbm` is the source's. It is returned as NaN, since an analyser cannot check it."""
        self._check(settings)
        # Without an amplifier, no more can arrive than the source gives.
        given_dbm = self._reference_dbm
        reference_dbm = math.ceil(settings.power_dbm if given_dbm is None else given_dbm)
        steps = math.ceil((reference_dbm - _MIXER_DBM) / 10)
        attenuation_db = min(max(10 * steps, 0), _MOST_ATTENUATION_DB)
        wanted = InputSettings(
            settings.start_hz, settings.if_bandwidth_hz, reference_dbm, attenuation_db
        )
        if wanted != self._input:
            self.carrier_hz = self._background = None
        self._settings, self._input = None, wanted
        self._recovery.attempt(self._set_up, self._retries)
        self._settings = settings
        return replace(settings, power_dbm=math.nan, if_bandwidth_hz=self.bandwidth_hz)

    def note_background(self) -> None:
        """Call this with the source off, so that no other signal is taken for the carrier."""
        if self._background is None:
            span_hz = _SEARCH_SPAN * self.bandwidth_hz
            self._background = self._sweep(self._configured().start_hz, span_hz, searching=True)

    def read(self) -> ComplexArray:
        """A carrier that is too weak to see is read where it was last seen."""
        settings = self._configured()
        if self.carrier_hz is None:
            self.find_carrier()
        ratio = self._follow() / dbm_to_w(settings.power_dbm)
        return np.full((1, 1), math.sqrt(ratio), dtype=complex)

    def find_carrier(self) -> None:
        """Look where it was last seen, then outwards from the frequency, or raise `NoCarrier`."""
        frequency_hz, averages = self._configured().start_hz, self._configured().averages
        if self.carrier_hz is not None:
            self._follow()
            if self.sees_carrier:
                return
        span_hz = _SEARCH_SPAN * self.bandwidth_hz
        reach_hz = max(1e-6 * _SEARCH_PPM * frequency_hz, self.bandwidth_hz)
        aside = min(round(reach_hz / span_hz), _MOST_SPANS_ASIDE)
        for step in sorted(range(-aside, aside + 1), key=abs):
            wide = self._averaged(frequency_hz + step * span_hz, span_hz, searching=True)
            self._least_w = least_carrier_w(wide, averages)
            if self._background is not None:
                wide = without(wide, self._background, self.bandwidth_hz)
            # With a wide filter, the span reaches other people's channels.
            in_reach = np.abs(wide.frequencies_hz - frequency_hz) <= reach_hz
            wide = replace(wide, watts=wide.watts * in_reach)
            if wide.watts.max() > self._least_w:
                self.carrier_hz = self._centre_hz = peak_hz(wide, self.bandwidth_hz)
                return
        searched_hz = min(reach_hz, (aside + 0.5) * span_hz)
        raise NoCarrier(
            f"{self.name} finds no carrier above {power_db(self._least_w) + 30:.0f} dBm within "
            f"{searched_hz / 1e3:.4g} kHz of {frequency_hz / 1e9:.9g} GHz"
        )

    def rf_off(self) -> bool:
        """It has no source."""
        self._settings = None
        return False

    def close(self) -> None:
        self._recovery.closed = True
        self._sweeper.close()

    def _check(self, settings: SweepSettings) -> None:
        check_request(settings)
        receiver, source = parameter_ports(settings.parameters[0])
        if len(settings.parameters) > 1 or receiver == source:
            raise InputError(
                f"the {self.name} has one input, so it cannot measure "
                f"{', '.join(settings.parameters)}: give each user the parameter S21, and move the "
                "probe between them with [probe]"
            )
        if settings.points > 1:
            raise InputError(
                f"the {self.name} reads one steady carrier: remove vna.span_hz and points"
            )

    def _configured(self) -> SweepSettings:
        if self._settings is None:
            raise InputError(f"configure the {self.name} before reading it")
        return self._settings

    def _set_up(self) -> None:
        assert self._input is not None
        self.bandwidth_hz = self._sweeper.set_up(self._input)
        self._applied_on = self._recovery.connections

    def _follow(self) -> float:
        """The carrier's power in watts, from a sweep that has the whole of its peak."""
        assert self.carrier_hz is not None
        bandwidth_hz = self.bandwidth_hz
        for _ in range(_MOST_RETUNES):
            if abs(self.carrier_hz - self._centre_hz) > _RETUNE * bandwidth_hz:
                self._centre_hz = self.carrier_hz
            spectrum = self._averaged(self._centre_hz, _READING_SPAN * bandwidth_hz)
            self.sees_carrier = bool(spectrum.watts.max() > self._least_w)
            if self.sees_carrier:
                self.carrier_hz = peak_hz(spectrum, bandwidth_hz)
            if abs(self.carrier_hz - self._centre_hz) <= _WHOLE_PEAK * bandwidth_hz:
                return power_w(spectrum, self.carrier_hz, bandwidth_hz)
        raise DeviceError(
            f"{self.name} cannot keep the carrier in its filter of {bandwidth_hz:g} Hz: it wanders "
            "too fast, or an interferer covers it. Raise vna.if_bandwidth_hz, or give both "
            "instruments one 10 MHz reference"
        )

    def _averaged(self, centre_hz: float, span_hz: float, searching: bool = False) -> Spectrum:
        """In watts, and here: an instrument's own averaging may be of decibels."""
        count = self._configured().averages
        sweeps = [self._sweep(centre_hz, span_hz, searching) for _ in range(count)]
        if len({len(each.watts) for each in sweeps}) > 1:
            raise DeviceError(f"{self.name} changed its number of points during a reading")
        return replace(sweeps[0], watts=np.mean([each.watts for each in sweeps], axis=0))

    def _sweep(self, centre_hz: float, span_hz: float, searching: bool) -> Spectrum:
        assert self._input is not None
        reference_dbm = self._input.reference_dbm

        def attempt() -> Spectrum:
            if self._applied_on != self._recovery.connections:
                self._set_up()  # The instrument may have restarted while the link was down.
            return self._sweeper.sweep(round(centre_hz), span_hz, searching)

        try:
            spectrum = self._recovery.attempt(attempt, self._retries)
            # Several models have no way to report an overload.
            if (peak_dbm := power_db(spectrum.watts.max()) + 30) > reference_dbm - _CLIPPED_DB:
                raise Overload(f"it reads {peak_dbm:.1f} dBm")
        except Overload as overload:
            raise DeviceError(
                f"{self.name} is overloaded: {overload}, with a reference level of {reference_dbm} "
                "dBm. Raise vna.reference_level_dbm, or lower vna.power_dbm"
            ) from None
        return spectrum
