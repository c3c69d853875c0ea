"""What differs between the makers' generators."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from trtc_hw.drivers.visa.setup import Tidy


@dataclass(frozen=True, kw_only=True)
class GeneratorDialect:
    identity: str  # a pattern for the start of the answer to *IDN?
    level: str  # the header that sets and reads the power
    level_unit: str = ""
    tidy: tuple[Tidy, ...]
    # Asks for the owner's cap on the output, which need not show in the level that is read back.
    limit: str | None = None
    # Asks whether that cap is in force, where it has a switch.
    limit_is_on: str | None = None
    # The bits of STAT:QUES:COND? that mean that the output is not as it was set.
    troubles: Mapping[int, str] = field(default_factory=dict)


_SWEPT = "the output would not be steady"
_MODULATED = "the carrier would be modulated"
_WRONG_LEVEL = "the output would differ from the power that is set"
_SHARED = (
    Tidy("UNIT:POW", "DBM", "the power would not be in dBm"),
    Tidy("FREQ:OFFS", "0", "the output would differ from the frequency that is set"),
)
_FIXED_FREQUENCY = Tidy("FREQ:MODE", "CW", _SWEPT, also=("FIX",))

GENERATOR_DIALECTS = {
    "smb": GeneratorDialect(
        identity=r"Rohde[^,]*,SM[A-Z]",
        level="POW",
        tidy=(
            *_SHARED,
            _FIXED_FREQUENCY,
            Tidy("POW:MODE", "CW", _SWEPT, also=("FIX",)),
            Tidy("POW:OFFS", "0", _WRONG_LEVEL),
            Tidy("MOD:STAT", "OFF", _MODULATED),
        ),
        limit="POW:LIM?",
    ),
    # It has no sweeps, and no one switch for all modulation.
    "sgs": GeneratorDialect(
        identity=r"Rohde[^,]*,SG[ST]",
        level="POW",
        tidy=(
            *_SHARED,
            Tidy("POW:OFFS", "0", _WRONG_LEVEL),
            Tidy("IQ:STAT", "OFF", _MODULATED),
            Tidy("PULM:STAT", "OFF", _MODULATED),
        ),
        limit="POW:LIM?",
    ),
    "mxg": GeneratorDialect(
        identity=r"(Keysight|Agilent)[^,]*,(N51\d\d|E82\d7|E866\d|E44[23]\d[BC])",
        level="POW",
        level_unit=" dBm",
        tidy=(
            *_SHARED,
            _FIXED_FREQUENCY,
            Tidy("POW:MODE", "FIX", _SWEPT),
            Tidy("POW:OFFS", "0", _WRONG_LEVEL),
            Tidy("POW:REF:STAT", "OFF", _WRONG_LEVEL),
            Tidy("OUTP:MOD", "OFF", _MODULATED),
        ),
        limit="POW:USER:MAX?",
        limit_is_on="POW:USER:ENAB?",
        troubles={
            3: "its output is unlevelled, or power is coming into it",
            5: "its synthesiser is unlocked: check its reference",
        },
    ),
    "ssg": GeneratorDialect(
        identity=r"Siglent[^,]*,SSG",
        level="SOUR:POW",
        tidy=(
            *_SHARED,
            Tidy("SOUR:SWE:STAT", "OFF", _SWEPT),
            Tidy("POW:OFFS", "0", _WRONG_LEVEL),
            Tidy("SOUR:MOD", "OFF", _MODULATED),
        ),
    ),
    "dsg": GeneratorDialect(
        identity=r"Rigol[^,]*,DSG",
        level="LEV",
        tidy=(
            *_SHARED,
            Tidy("SWE:STAT", "OFF", _SWEPT),
            Tidy("LEV:OFFS", "0", _WRONG_LEVEL),
            Tidy("MOD:STAT", "OFF", _MODULATED),
        ),
        limit="LEV:LIM?",
    ),
}
