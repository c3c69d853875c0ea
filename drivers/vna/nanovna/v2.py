"""The NanoVNA V2 and the LiteVNA: a binary protocol of registers and a queue of records."""

import math
import struct
import time
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from trtc_hw.arrays import ComplexArray
from trtc_hw.devices import SIMULATED_MARK, SweepSettings
from trtc_hw.drivers.recovery import LinkFault, WrongDevice, unexpected
from trtc_hw.drivers.serial_link import SerialLink
from trtc_hw.drivers.vna.nanovna.base import QUIET_S, SerialAnalyser, as_link_fault
from trtc_hw.drivers.vna.nanovna.shell import PROMPT
from trtc_hw.drivers.vna.sweep_checks import check_request
from trtc_hw.errors import InputError
from trtc_hw.limits import check_limit

# Eight no-ops complete any command that was cut short. 0D is answered by "2", and between two of
# those come the variant, protocol, hardware and firmware registers.
_IDENTIFY = bytes(8) + bytes.fromhex("0d 10f0 10f1 10f2 10f3 10f4 0d")
_IDENTITY_BYTES = 7
_READ_SWEEP = bytes.fromhex("1200 1204 1210 1214 1120 1122")
_CLEAR_QUEUE = bytes.fromhex("20 30 00")
_READ_QUEUE = bytes.fromhex("18 30")
_BACK_TO_SCREEN = bytes.fromhex("20 26 02")

_SWEEP = struct.Struct("<QQHH")  # start in Hz, step in Hz, points, values for each point
# The three waves are the forward one, and those received at ports 1 and 2.
_RECORD = np.dtype([("waves", "<i4", (3, 2)), ("index", "<u2"), ("spare", "u1", 6)])
_RECORDS_A_REQUEST = 255
_RECORD_ALLOWANCE_S = 0.1  # NanoVNA-Saver finds that one takes 0.03 s.
_TRIAL_RECORDS = 8
_SHELL_QUIET_S = 0.1
_LAST_WITH_A_WRONG_FIRST_POINT = (1, 1)  # firmware; issue 33 of nanovna-v2/NanoVNA2-firmware
_LOWEST_HZ = 50_000
_BOOTLOADER = 0xFF


class HasTextShell(WrongDevice):
    """The device is a NanoVNA of the first kind."""


class NanoVnaV2(SerialAnalyser):
    """The device never stops sweeping, and applies no error correction."""

    _versions = b""
    _registers = b""
    _has_checksum: bool | None = None
    _spare_points = 0  # measured before the first point that was asked for, and dropped

    @property
    def identity(self) -> str:
        hardware, major, minor = versions = self._versions[3:6]
        # The protocol has no text, so an emulator spells the start of the mark in these registers.
        if versions == SIMULATED_MARK[:3].encode():
            return f"NanoVNA V2 or LiteVNA,{SIMULATED_MARK}"
        return f"NanoVNA V2 or LiteVNA,hardware {hardware},firmware {major}.{minor}"

    def configure(self, settings: SweepSettings) -> SweepSettings:
        check_request(settings, has_power=False, has_bandwidth=False)
        self._receivers(settings)
        start_hz = round(settings.start_hz)
        step_hz = round((settings.stop_hz - start_hz) / max(settings.points - 1, 1))
        spare = int(tuple(self._versions[4:6]) <= _LAST_WITH_A_WRONG_FIRST_POINT)
        check_limit("points", settings.points, 0xFFFF - spare)
        if spare and start_hz - step_hz < _LOWEST_HZ:
            raise InputError(
                f"the firmware of the {self._name} gives a wrong S21 at a sweep's first point, and "
                f"there is no room for a spare point below {start_hz} Hz. Update the firmware to "
                "1.2 or later, or use more points or a higher start frequency"
            )
        self._spare_points = spare
        self._registers = _SWEEP.pack(
            start_hz - spare * step_hz, step_hz, settings.points + spare, 1
        )
        self._apply_with_retries()
        self._settings = replace(
            settings,
            start_hz=float(start_hz),
            stop_hz=float(start_hz + step_hz * (settings.points - 1)),
            power_dbm=math.nan,
            if_bandwidth_hz=math.nan,
        )
        return self._settings

    def _back_to_the_screen(self) -> bytes:
        return bytes(8) + _BACK_TO_SCREEN if self._registers else b""

    def _identify(self, link: SerialLink) -> None:
        if self._versions:
            # The device answers in order, so whatever is late comes before this answer.
            link.write(_IDENTIFY)
            if link.read_until(self._versions, time.monotonic() + self._timeout_s) is None:
                raise LinkFault(f"no reply to 0D (identify) within {self._timeout_s:.3g} s")
            link.discard_input(QUIET_S)
            return
        reply = self._ask(_IDENTIFY, "0D (identify)", _IDENTITY_BYTES)
        if reply[:1] + reply[-1:] != b"22":
            # To a text shell, 0D is a carriage return, which it answers with its prompt.
            if PROMPT in reply + link.discard_input(_SHELL_QUIET_S):
                raise HasTextShell(f'{self._name} has a text shell: use dialect "nanovna"')
            raise unexpected("0D (identify), which a NanoVNA V2 answers with 2", reply)
        if reply[4] == _BOOTLOADER:
            raise WrongDevice(f"{self._name} is in its bootloader: restart it")
        self._versions = reply

    def _apply(self) -> None:
        start_hz, step_hz, points, values = _SWEEP.unpack(self._registers)
        writes = (0x23, 0x00, start_hz, 0x23, 0x10, step_hz, 0x21, 0x20, points, 0x21, 0x22, values)
        self._check_sweep(struct.pack("<BBQBBQBBHBBH", *writes))
        if self._has_checksum is None:
            # The V2's own firmware ends a record with a checksum, but the protocol promises none.
            trial = self._records(_TRIAL_RECORDS)
            self._check_sweep()
            valid = _checksum_holds(trial)
            self._has_checksum = bool(trial["spare"][:, -1].any() and valid.mean() > 0.5)

    def _check_sweep(self, after: bytes = b"") -> None:
        """Read the sweep back. This detects a restart, and any stray byte before the reply."""
        reply = self._ask(after + _READ_SWEEP, "12 00 (read the sweep)", _SWEEP.size)
        if reply != self._registers:
            raise LinkFault(
                f"start, step, points and values read back as {_SWEEP.unpack(reply)}, "
                f"not {_SWEEP.unpack(self._registers)}"
            )

    def _measure(self, settings: SweepSettings) -> ComplexArray:
        points = settings.points + self._spare_points
        # Clearing the queue does not stop the point in progress, so the first record is stale.
        records = self._records(1 + points * settings.averages)[1:]
        self._check_sweep()
        if self._has_checksum and not _checksum_holds(records).all():
            raise LinkFault("a record from 18 30 (read the queue) fails its checksum")
        counts = np.bincount(records["index"], minlength=points)
        if len(counts) > points or np.any(counts != settings.averages):
            raise LinkFault(
                f"18 30 (read the queue) did not give each of {points} points once a "
                "sweep; the firmware may not allow so many"
            )
        in_order = records[np.argsort(records["index"], kind="stable")]
        waves = in_order["waves"][self._spare_points * settings.averages :] @ np.array([1, 1j])
        if not waves[:, 0].all():
            raise LinkFault("a record from 18 30 (read the queue) has no forward wave")
        chosen = self._receivers(settings)
        ratios = (waves[:, chosen] / waves[:, :1]).T
        return np.asarray(ratios.reshape(len(chosen), settings.points, -1).mean(axis=2))

    def _records(self, count: int) -> NDArray[np.void]:
        """Clear the queue, and read `count` records from it."""
        data, before = bytearray(), _CLEAR_QUEUE
        for done in range(0, count, _RECORDS_A_REQUEST):
            batch = min(count - done, _RECORDS_A_REQUEST)
            request = before + _READ_QUEUE + bytes([batch])
            wait_s = batch * _RECORD_ALLOWANCE_S
            data += self._ask(request, "18 30 (read the queue)", batch * _RECORD.itemsize, wait_s)
            before = b""
        return np.frombuffer(data, _RECORD)

    def _ask(self, request: bytes, what: str, size: int, wait_s: float = 0.0) -> bytes:
        assert self._link is not None
        timeout_s = self._timeout_s + wait_s
        deadline = time.monotonic() + timeout_s
        reply = b""
        with as_link_fault(what):
            self._link.write(request)
            while len(reply) < size:
                part = self._link.read_exactly(min(size - len(reply), _RECORD.itemsize), deadline)
                if part is None:
                    count = len(reply) + len(self._link.pending)
                    some = f", only {count} of {size} bytes" if count else ""
                    raise LinkFault(f"no reply to {what} within {timeout_s:.3g} s{some}")
                reply += part
                # Averaging that was set on the device slows its records, so each renews the wait.
                deadline = max(deadline, time.monotonic() + self._timeout_s + _RECORD_ALLOWANCE_S)
        return reply


def _checksum_holds(records: NDArray[np.void]) -> NDArray[np.bool_]:
    columns = np.frombuffer(records.tobytes(), np.uint8).reshape(len(records), -1).T
    checksum = np.full(len(records), 0x46, np.uint8)
    for column in columns[:-1]:
        checksum = checksum ^ (checksum << 1 | 1) ^ column
    return np.asarray(checksum == columns[-1])
