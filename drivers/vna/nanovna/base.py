"""What the NanoVNAs share: a serial port, S11 and S21 only, and no control of the source."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from trtc_hw.arrays import ComplexArray
from trtc_hw.devices import SweepSettings, TriggerLimits
from trtc_hw.drivers.files.sweeps.sweep import parameter_ports
from trtc_hw.drivers.recovery import LinkFault, Recovery, WrongDevice
from trtc_hw.drivers.serial_link import SerialLink
from trtc_hw.drivers.trace import Trace
from trtc_hw.drivers.vna.refusals import no_steady_carrier, no_time_sweep, no_trigger_mode
from trtc_hw.errors import DeviceError, InputError

QUIET_S = 0.02  # Input has ended once none has come for this long.


class SerialAnalyser:
    """The base of an `Analyser` on a serial port. It connects as it is made."""

    def __init__(self, port: str, timeout_s: float, retries: int, trace: Trace | None) -> None:
        self._name = f"VNA at {port}"
        self._port = port
        self._timeout_s = timeout_s
        self._retries = retries
        self._trace = trace
        self._link: SerialLink | None = None
        self._recovery = Recovery(self._name, self._connect)
        self._settings: SweepSettings | None = None  # as read back
        self._applied_on = 0  # the connection on which the settings were last sent
        try:
            self._recovery.attempt(lambda: None, retries)
        except BaseException:
            self.close()
            raise

    @property
    def identity(self) -> str:
        raise NotImplementedError

    def read(self) -> ComplexArray:
        if (settings := self._settings) is None:
            raise InputError(f"configure the {self._name} before reading it")

        def attempt() -> ComplexArray:
            if self._applied_on != self._recovery.connections:
                # The device may have restarted while the link was down.
                self._apply()
                self._applied_on = self._recovery.connections
            return self._measure(settings)

        return self._recovery.attempt(attempt, self._retries)

    def rf_off(self) -> bool:
        self._settings = None
        return False

    def close(self) -> None:
        self._recovery.closed = True
        if (link := self._link) is not None:
            self._link = None
            if farewell := self._back_to_the_screen():
                with suppress(DeviceError):
                    link.write(farewell)
            link.close()

    def trigger_limits(self) -> TriggerLimits:
        raise no_trigger_mode(self._name, self.identity)

    def arm(self, points: int) -> None:
        raise no_trigger_mode(self._name, self.identity)

    def collect(self) -> ComplexArray | None:
        raise no_trigger_mode(self._name, self.identity)

    def restore_trigger(self) -> None:
        """There is nothing to restore."""

    def time_sweep_limits(self, sample_rate_hz: float | None = None) -> tuple[int, float]:
        raise no_time_sweep(self._name, self.identity)

    def time_sweep(
        self, parameter: str, points: int, sample_rate_hz: float | None = None
    ) -> tuple[ComplexArray, float]:
        raise no_time_sweep(self._name, self.identity)

    def hold_carrier(self) -> None:
        raise no_steady_carrier(self._name, self.identity)

    def _receivers(self, settings: SweepSettings) -> list[int]:
        """The receiving port, 1 or 2, of each parameter."""
        for parameter in settings.parameters:
            if parameter_ports(parameter) not in ((1, 1), (2, 1)):
                raise InputError(f"the {self._name} measures S11 and S21 only, not {parameter}")
        return [parameter_ports(parameter)[0] for parameter in settings.parameters]

    def _apply_with_retries(self) -> None:
        self._settings = None
        self._recovery.attempt(self._apply, self._retries)
        self._applied_on = self._recovery.connections

    def _connect(self) -> None:
        if self._link is not None:
            self._link.close()
            self._link = None
        with as_link_fault("connecting"):
            self._link = SerialLink(self._port, device="vna", trace=self._trace)
            self._link.discard_input(QUIET_S)
            self._identify(self._link)

    def _identify(self, link: SerialLink) -> None:
        """Check what is on the port, and leave no older reply behind."""
        raise NotImplementedError

    def _apply(self) -> None:
        """Send the settings that `configure` has worked out."""
        raise NotImplementedError

    def _measure(self, settings: SweepSettings) -> ComplexArray:
        raise NotImplementedError

    def _back_to_the_screen(self) -> bytes:
        """The bytes that hand the device back to its own screen."""
        raise NotImplementedError


@contextmanager
def as_link_fault(doing: str) -> Iterator[None]:
    """Make an error of the port worth a retry: a port that has gone may come back."""
    try:
        yield
    except (LinkFault, WrongDevice):
        raise
    except DeviceError as error:
        raise LinkFault(f"{doing}: {error}") from error
