"""Findings about the readings of a run, which are stored with its result."""

from collections.abc import Sequence

from trtc_hw.arrays import FloatArray
from trtc_hw.calibration.acquire.instruments import Reading
from trtc_hw.calibration.health.diagnosis import DRIFT_DB, DRIFT_DEG
from trtc_hw.drivers.files.parsing.text import listed


def wild_notes(wild: Sequence[Reading]) -> tuple[str, ...]:
    """A finding that names these readings by their stage and row in the journal, if any."""
    if not wild:
        return ()
    count = (
        "1 wild reading (a spike or a dropout) was"
        if len(wild) == 1
        else f"{len(wild)} wild readings (spikes or dropouts) were"
    )
    return (
        f"{count} read again and left out: {listed([f'{r.stage} {r.row}' for r in wild])}. "
        "Look for a loose connector, an interferer, or someone crossing the path.",
    )


def drift_notes(drift_deg: FloatArray, drift_db: FloatArray) -> tuple[str, ...]:
    """A finding if any user drifted notably in any pass over the table."""
    if drift_deg.max() < DRIFT_DEG and drift_db.max() < DRIFT_DB:
        return ()
    return (
        f"The bench drifted by up to {drift_deg.max():.0f} degrees and {drift_db.max():.1f} dB "
        "while the codes were measured. That drift was tracked for each user and taken out. Let "
        "the bench warm up, and fix the cables.",
    )
