"""Emulated signal generators, each with its maker's commands. docs/analysers.md has the sources."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from trtc_hw.devices import SIMULATED_MARK
from trtc_hw.errors import InputError
from trtc_hw.sim.scpi import Call, ScpiDevice, ScpiError
from trtc_hw.units import dbm_to_w

_POWER = "[:SOURce]:POWer[:LEVel][:IMMediate]"
_RANGE_DBM = -110.0, 18.0
_UNITS_DB = {"DBM": 0.0, "DBUV": 107.0}
_SIDEBANDS_DB = 6.0  # what modulation takes from the carrier
_SWEPT_HZ = 10e6  # how far a sweep has taken the carrier


@dataclass(frozen=True, kw_only=True)
class _Model:
    identity: str  # with {} for the mark of a simulated device
    highest_hz: float
    level: str
    offset: str
    modulations: tuple[str, ...]
    # Each header's keywords. The first is the steady state.
    sweeps: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    limit: str | None = None
    limit_clips_setting: bool = True  # or the output alone, so that the level reads back as set


_SWEEP_STATE = {"[:SOURce]:SWEep:STATe": ("OFF", "FREQuency", "LEVel")}
_MODELS = {
    "smb": _Model(
        identity="Rohde&Schwarz,SMB100A,1406.6000k03/{},3.1.19.15",
        highest_hz=40e9,
        level=f"{_POWER}[:AMPLitude]",
        offset=f"{_POWER}:OFFSet",
        modulations=("[:SOURce]:MODulation[:ALL][:STATe]",),
        sweeps={
            "[:SOURce]:FREQuency:MODE": ("CW", "FIXed", "SWEep", "LIST"),
            "[:SOURce]:POWer:MODE": ("CW", "FIXed", "SWEep"),
        },
        limit="[:SOURce]:POWer:LIMit[:AMPLitude]",
        limit_clips_setting=False,
    ),
    "sgs": _Model(
        identity="Rohde&Schwarz,SGS100A,1416.0505k02/{},3.1.19.15",
        highest_hz=12.75e9,
        level=f"{_POWER}[:AMPLitude]",
        offset=f"{_POWER}:OFFSet",
        modulations=("[:SOURce]:IQ:STATe", "[:SOURce]:PULM:STATe"),
        limit="[:SOURce]:POWer:LIMit[:AMPLitude]",
        limit_clips_setting=False,
    ),
    "mxg": _Model(
        identity="Agilent Technologies, N5183B, {}, B.01.86",
        highest_hz=40e9,
        level=f"{_POWER}[:AMPLitude]",
        offset=f"{_POWER}:OFFSet",
        modulations=("OUTPut:MODulation[:STATe]",),
        sweeps={
            "[:SOURce]:FREQuency:MODE": ("CW", "FIXed", "LIST"),
            "[:SOURce]:POWer:MODE": ("FIXed", "LIST"),
        },
        limit="[:SOURce]:POWer:USER:MAX",
    ),
    "ssg": _Model(
        identity="Siglent Technologies,SSG5060X,{},2.1.1.2",
        highest_hz=6e9,
        level=f"{_POWER}[:AMPLitude]",
        offset="[:SOURce]:POWer:OFFSet",
        modulations=("[:SOURce]:MODulation",),
        sweeps=_SWEEP_STATE,
    ),
    "dsg": _Model(
        identity="Rigol Technologies,DSG3060,{},00.01.09",
        highest_hz=6e9,
        level="[:SOURce]:LEVel",
        offset="[:SOURce]:LEVel:OFFSet",
        modulations=("[:SOURce]:MODulation:STATe",),
        sweeps=_SWEEP_STATE,
        limit="[:SOURce]:LEVel:LIMit",
    ),
}
GENERATOR_MODELS = tuple(_MODELS)


class EmulatedGenerator(ScpiDevice):
    """One of `GENERATOR_MODELS`, whose reference is off by `error_ppm`.

    Offsets, units, sweeps and modulation all change what comes out. With `stuck_on`, an output
    that is on ignores OUTP OFF. `questionable` is the status register of that name.
    """

    def __init__(self, model: str, error_ppm: float = 0.0) -> None:
        if model not in _MODELS:
            raise InputError(f"unknown generator {model!r}: use one of {', '.join(_MODELS)}")
        self._model, self._is_keysight = _MODELS[model], model == "mxg"
        self.error_ppm, self.stuck_on = error_ppm, False
        self.limit_dbm, self.limit_is_on = 30.0, True  # These outlive a preset.
        super().__init__(self._model.identity.format(SIMULATED_MARK))

    def output(self) -> tuple[float, float]:
        """The carrier's true power in watts, and its true frequency in hertz."""
        model = self._model
        level_dbm = min(self._level_dbm, self._cap_dbm())
        level_dbm -= _SIDEBANDS_DB * any(self.choices[key] == "1" for key in model.modulations)
        swept = any(self.choices[key] not in ("OFF", "CW", "FIX") for key in model.sweeps)
        frequency_hz = self._frequency_hz * (1 + 1e-6 * self.error_ppm) + _SWEPT_HZ * swept
        return self.rf_on * float(dbm_to_w(level_dbm)), frequency_hz

    def add_commands(self) -> None:
        model = self._model
        self.rf_on, self.questionable = False, 0
        self._frequency_hz, self._level_dbm = 1e9, -30.0  # at the connector
        self.on("SYSTem:ERRor[:NEXT]?", self._next_error)
        self.on("OUTPut[:STATe]", self._switch, 1)
        self.on("OUTPut[:STATe]?", lambda _: str(int(self.rf_on)))
        self.chosen("UNIT:POWer", "unit", *_UNITS_DB)
        self.stored(model.offset, "offset_db")
        self.stored("[:SOURce]:FREQuency:OFFSet", "offset_hz")
        self.numeric(
            "[:SOURce]:FREQuency[:CW]",
            lambda: self._frequency_hz + self.numbers["offset_hz"],
            self._set_frequency,
        )
        self.on(model.level, self._set_level, 1)
        self.on(f"{model.level}?", lambda _: self.number_text(self._level_dbm + self._shown_db()))
        for header, keywords in model.sweeps.items():
            self.chosen(header, header, *keywords)
        for header in model.modulations:
            self.flag(header, header)
        if model.limit is not None:
            self.numeric(model.limit, lambda: self.limit_dbm, self._set_limit)
        if self._is_keysight:
            self.switched("[:SOURce]:POWer:USER:ENABle", self, "limit_is_on")
            self.flag("[:SOURce]:POWer:REFerence:STATe", "relative")
            self.stored("[:SOURce]:POWer:REFerence", "reference_dbm")
            self.on("STATus:QUEStionable:CONDition?", lambda _: str(self.questionable))

    def _cap_dbm(self) -> float:
        return self.limit_dbm if self._model.limit and self.limit_is_on else _RANGE_DBM[1]

    def _shown_db(self, in_dbm: bool = False) -> float:
        """What the display adds to the level at the connector."""
        relative = self.choices.get("relative") == "1"
        unit_db = 0.0 if in_dbm else _UNITS_DB[self.choices["unit"]]
        return self.numbers["offset_db"] + unit_db - (relative and self.numbers["reference_dbm"])

    def _switch(self, call: Call) -> None:
        self.rf_on = call.switch() or (self.rf_on and self.stuck_on)

    def _set_limit(self, dbm: float) -> None:
        self.limit_dbm = dbm

    def _set_frequency(self, shown_hz: float) -> None:
        if not 9e3 <= (hz := shown_hz - self.numbers["offset_hz"]) <= self._model.highest_hz:
            raise ScpiError(-222)
        self._frequency_hz = hz

    def _set_level(self, call: Call) -> None:
        dbm = call.number() - self._shown_db(in_dbm=call.text().upper().endswith("DBM"))
        if not _RANGE_DBM[0] <= dbm <= _RANGE_DBM[1]:
            raise ScpiError(-222)
        self._level_dbm = min(dbm, self._cap_dbm()) if self._model.limit_clips_setting else dbm
