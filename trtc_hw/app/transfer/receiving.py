"""`receive`: a file from a recording alone."""

from itertools import accumulate
from pathlib import Path

import numpy as np

from trtc_hw.air import AirFormat, Reception
from trtc_hw.air.baseband import LARGEST_SAMPLE
from trtc_hw.air.receiver import check_sample_rate
from trtc_hw.app.callbacks import NO_HOOKS, Hooks
from trtc_hw.app.results.run_folder import REPORT_FILE, check_unused, open_run_folder
from trtc_hw.app.transfer.outcome import Delivery, Transfer, summarise_transfer
from trtc_hw.app.transfer.report import write_transfer_report
from trtc_hw.app.transfer.settings import SETTINGS_FILE, formats_in, read_formats
from trtc_hw.app.transfer.signals import save_signals
from trtc_hw.arrays import ComplexArray
from trtc_hw.drivers.capture.recordings import read_recording
from trtc_hw.drivers.capture.stored import Segment
from trtc_hw.drivers.files.writing import write_atomically
from trtc_hw.errors import InputError

RECEIVED_FILE = "received.bin"
_ASK_FOR_SETTINGS = (
    f"the sender's {SETTINGS_FILE} with --settings, and --group if that has several, as the "
    "recording does not hold the air format's settings"
)


class _Finite:
    """A segment in which NaN and infinity are silence, so that they cost only their own packets."""

    def __init__(self, segment: Segment, first: int) -> None:
        self._segment, self._first = segment, first
        self.first_bad: int | None = None  # counted from the start of the recording

    def __len__(self) -> int:
        return len(self._segment)

    def __getitem__(self, span: slice) -> ComplexArray:
        samples = self._segment[span]
        if not (finite := np.abs(samples).astype(float) < LARGEST_SAMPLE).all():
            if self.first_bad is None:
                self.first_bad = self._first + (span.start or 0) + int(finite.argmin())
            samples[~finite] = 0
        return samples


def receive(
    recording: str | Path,
    out: str | Path,
    *,
    settings: str | Path | None = None,
    group: int | None = None,
    sample_type: str | None = None,
    sample_rate_hz: float | None = None,
    report: bool = True,
    hooks: Hooks = NO_HOOKS,
) -> Transfer:
    """Decode a `recording`, and write `out`/received.bin if the file in it is whole.

    A recording that `send` made holds its own settings. Any other needs the sender's air.json as
    `settings`, and a `group` if there are several. Raw samples need their `sample_rate_hz`, and
    their `sample_type` unless the file's suffix is that.
    """
    opened = read_recording(
        recording,
        sample_type=sample_type,
        sample_rate_hz=sample_rate_hz,
        without_fields=_ASK_FOR_SETTINGS if settings is None else None,
    )
    source = Path(recording if settings is None else settings)
    formats = (
        read_formats(source) if settings is not None else formats_in(opened.fields["air"], source)
    )
    air, rate_hz = _chosen(formats, group, source), opened.sample_rate_hz
    check_sample_rate(air, rate_hz)
    *firsts, total = accumulate(map(len, opened.segments), initial=0)
    segments = [_Finite(*pair) for pair in zip(opened.segments, firsts, strict=True)]
    total_ms = max(1, round(1000 * total / rate_hz))
    with open_run_folder(out, "receive") as folder:
        reception, path = Reception(air, others=formats), folder.path / RECEIVED_FILE
        check_unused(path)
        for segment in segments:
            reception.listen(
                segment,
                rate_hz,
                progress=lambda seconds: hooks.progress("receive", round(1000 * seconds), total_ms),
            )
        hooks.progress("receive", total_ms, total_ms)
        if (content := reception.content) is not None:
            write_atomically(path, content)
        user = Delivery(
            name=f"group {air.group}",
            reception=reception,
            file=None if content is None else path,
            problem=reception.problem,
        )
        simulated = opened.fields.get("simulated") is True
        notes = [
            f"{recording} holds NaN or infinity, first at sample {segment.first_bad:,}. Such "
            "samples were taken as lost. If there are many, the type of the samples is wrong."
            for segment in segments
            if segment.first_bad is not None
        ][:1] + reception.notes
        transfer = Transfer(formats=(air,), users=(user,), simulated=simulated, notes=tuple(notes))
        save_signals(transfer, folder.path)
        folder.note(
            simulated=simulated, recording=str(recording), summary=summarise_transfer(transfer)
        )
        if report:
            write_transfer_report(transfer, folder.path / REPORT_FILE)
    return transfer


def _chosen(formats: list[AirFormat], group: int | None, source: Path) -> AirFormat:
    chosen = [air for air in formats if group in (None, air.group)]
    if len(chosen) != 1:
        raise InputError(
            f"{source} has the settings of the groups {[air.group for air in formats]}: "
            "choose one of them with --group"
        )
    return chosen[0]
