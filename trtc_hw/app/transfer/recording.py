"""Keeping one user's captures during a transfer, as SigMF."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from trtc_hw.air import AirFormat, Reception
from trtc_hw.air.compact import decimation, least_sinr, narrowed
from trtc_hw.app.transfer.settings import settings_table
from trtc_hw.arrays import ComplexArray
from trtc_hw.drivers.capture.recordings import WRITTEN_PARTS, Recorder
from trtc_hw.errors import TrtcError

_EIGHT_BIT_SINR = 10 ** (32 / 10)  # that 8 bits allow, even beside a carrier 20 dB stronger


class CaptureRecorder:
    """Records a narrow band around the carrier, or the `full` samples as the radio gave them.

    A write that fails ends the recording, and `problem` then says so.
    """

    def __init__(
        self,
        stem: Path,
        air: AirFormat,
        sample_rate_hz: float,
        frequency_hz: float,
        fields: Mapping[str, Any],
        full: bool = False,
    ) -> None:
        self.problem: str | None = None
        self._air, self._rate_hz, self._full = air, sample_rate_hz, full
        stored_hz, datatype = _stored_form(air, sample_rate_hz, full)
        fields = {"air": settings_table([air]), **fields}
        self._recorder = Recorder(stem, stored_hz, frequency_hz, fields, datatype)

    def append(self, samples: ComplexArray, reception: Reception) -> None:
        """Call this once `reception` has listened to the samples, and so knows their carrier."""
        if self.problem is None and samples.size:
            offset_hz = 0.0
            if not self._full:
                samples, offset_hz = narrowed(
                    samples, self._rate_hz, self._air, reception.carrier_hz
                )
            with self._ending_at_a_fault():
                self._recorder.append(samples, offset_hz)

    def close(self) -> None:
        with self._ending_at_a_fault():
            self._recorder.close()

    @contextmanager
    def _ending_at_a_fault(self) -> Iterator[None]:
        try:
            yield
        except TrtcError as error:
            self.problem = self.problem or f"The recording was ended early: {error}"


def recording_bytes(
    air: AirFormat, sample_rate_hz: float, listened_s: float, full: bool = False
) -> int:
    """The size of one user's samples on the disk."""
    stored_hz, datatype = _stored_form(air, sample_rate_hz, full)
    return math.ceil(listened_s * stored_hz) * 2 * WRITTEN_PARTS[datatype].itemsize


def _stored_form(air: AirFormat, sample_rate_hz: float, full: bool) -> tuple[float, str]:
    if full:
        return sample_rate_hz, "cf32_le"
    datatype = "ci8" if least_sinr(air) <= _EIGHT_BIT_SINR else "ci16_le"
    return sample_rate_hz / decimation(air, sample_rate_hz), datatype
