"""A signal generator that gives one steady carrier."""

from collections.abc import Iterator
from dataclasses import replace

from trtc_hw.devices import SweepSettings
from trtc_hw.drivers.generator.dialects import GENERATOR_DIALECTS, GeneratorDialect
from trtc_hw.drivers.recovery import Recovery, unexpected
from trtc_hw.drivers.visa.session import Session, matches_identity
from trtc_hw.drivers.visa.setup import Setup
from trtc_hw.drivers.vna.sweep_checks import check_request, differences
from trtc_hw.errors import DeviceError, InputError

_RESOLUTION_HZ = 10.0
_OFF_TRIES = 3


class Generator:
    """After a link fault it reconnects and repeats the operation."""

    def __init__(
        self, session: Session, name: str, dialect: GeneratorDialect | None, retries: int
    ) -> None:
        self.name = name
        self._session, self._retries = session, retries
        self._recovery = Recovery(name, session.connect)
        self._setup = Setup(session, name)
        self._carrier: SweepSettings | None = None  # as asked for, while RF should be on
        self._recovery.attempt(session.identify, retries)
        known = GENERATOR_DIALECTS.values()
        dialect = dialect or next(
            (each for each in known if matches_identity(each.identity, session.identity)), None
        )
        if dialect is None:
            raise DeviceError(
                f"{name}: {session.identity!r} is no generator that trtc-hw knows. If it takes the "
                f"commands of one of these, name that as generator.dialect: "
                f"{', '.join(GENERATOR_DIALECTS)}"
            )
        self._dialect = dialect

    @property
    def identity(self) -> str:
        return self._session.identity

    def rf_on(self, frequency_hz: float, power_dbm: float) -> float:
        """Give this carrier, and return the power that is read back.

        RF goes on only after the settings have read back rightly.
        """
        carrier = SweepSettings(("S21",), frequency_hz, frequency_hz, power_dbm=power_dbm)
        check_request(carrier)
        self._carrier = None
        power_dbm = self._recovery.attempt(lambda: self._apply(carrier), self._retries)
        self._carrier = carrier
        return power_dbm

    def retune(self, frequency_hz: float) -> None:
        """Move the carrier that `rf_on` set, and leave its output as it is."""
        if self._carrier is None:
            raise InputError(f"turn the {self.name} on before retuning it")
        carrier = replace(self._carrier, start_hz=frequency_hz, stop_hz=frequency_hz)
        check_request(carrier)

        def attempt() -> None:
            self._setup.require(f"FREQ {frequency_hz:.12g}")
            self._session.send(["*OPC?"])
            # A step may be smaller than the usual tolerance of a frequency.
            if abs((got_hz := self._checked(carrier).start_hz) - frequency_hz) > _RESOLUTION_HZ:
                raise DeviceError(f"{self.name} is at {got_hz:.12g} Hz, not {frequency_hz:.12g}")

        self._recovery.attempt(attempt, self._retries)
        self._carrier = carrier

    def faults(self) -> list[str]:
        """How the output now differs from the carrier that `rf_on` set."""
        if (carrier := self._carrier) is None:
            return ["its output has not been turned on"]
        return self._recovery.attempt(
            lambda: [*differences(carrier, self._read_back(carrier)), *self._output_faults()],
            self._retries,
        )

    def rf_off(self) -> bool:
        self._carrier = None
        try:
            with self._session.briefly():
                # A link that seemed sound gets a second attempt, since its peer may have closed.
                self._recovery.attempt(self._switch_off, int(self._recovery.in_step))
        except DeviceError as error:
            raise DeviceError(f"{error}. RF may still be on") from error
        return True

    def close(self) -> None:
        self._recovery.closed = True
        self._session.close()

    def _apply(self, carrier: SweepSettings) -> float:
        dialect, setup = self._dialect, self._setup
        self._switch_off()  # Undoing an offset can raise the output.
        setup.begin()
        setup.tidy(dialect.tidy)
        self._check_limit(carrier.power_dbm)
        setup.require(
            f"FREQ {carrier.start_hz:.12g}",
            f"{dialect.level} {carrier.power_dbm:g}{dialect.level_unit}",
        )
        got = self._checked(carrier)
        setup.require("OUTP ON")
        self._session.send(["*OPC?"])
        if faults := list(self._output_faults()):
            raise DeviceError(f"{self.name} gives no steady carrier: {'; '.join(faults)}")
        return got.power_dbm

    def _check_limit(self, power_dbm: float) -> None:
        """The limit protects whatever its owner has connected, so it is never raised."""
        query, is_on = self._dialect.limit, self._dialect.limit_is_on
        limit_dbm = self._setup.number(query) if query else None
        if limit_dbm is None or limit_dbm >= power_dbm:
            return
        if is_on is None or self._setup.ask(is_on) not in ("0", "+0", "OFF"):
            raise DeviceError(
                f"{self.name} has its own power limit of {limit_dbm:g} dBm, below the "
                f"{power_dbm:g} dBm asked for: lower vna.power_dbm, or raise that limit yourself"
            )

    def _checked(self, carrier: SweepSettings) -> SweepSettings:
        got = self._read_back(carrier)
        if wrong := differences(carrier, got):
            raise DeviceError(f"{self.name} did not take the settings: {'; '.join(wrong)}")
        return got

    def _read_back(self, carrier: SweepSettings) -> SweepSettings:
        frequency_hz = self._session.number("FREQ?")
        power_dbm = self._session.number(f"{self._dialect.level}?")
        return replace(carrier, start_hz=frequency_hz, stop_hz=frequency_hz, power_dbm=power_dbm)

    def _output_faults(self) -> Iterator[str]:
        if not self._is_on():
            yield "its output is off"
        if troubles := self._dialect.troubles:
            status = int(self._setup.number("STAT:QUES:COND?") or 0)
            yield from (trouble for bit, trouble in troubles.items() if status >> bit & 1)

    def _switch_off(self) -> None:
        for _ in range(_OFF_TRIES):  # A command that is lost or damaged has no reply to miss.
            self._session.send(["OUTP OFF"])
            if not self._is_on():
                return
        raise DeviceError(f"{self.name} will not turn off: its output is on after OUTP OFF")

    def _is_on(self) -> bool:
        reply = self._session.query("OUTP?")
        if (state := reply.upper().lstrip(b"+")) not in (b"0", b"OFF", b"1", b"ON"):
            raise unexpected("OUTP?", reply)
        return state in (b"1", b"ON")
