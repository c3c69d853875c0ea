"""Findings about the readings of a run, which are stored with its result."""

from collections.abc import Sequence

import numpy as np

from trtc_hw.calibration.acquire.instruments import Reading
from trtc_hw.calibration.acquire.stepped import SlotReadings
from trtc_hw.calibration.health.diagnosis import notable_drift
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


def drift_notes(passes: Sequence[SlotReadings]) -> tuple[str, ...]:
    """A finding if any user drifted by more than noise explains, in any pass over the table."""
    spans = np.array([(each.drift_deg, each.drift_db) for each in passes])  # passes x 2 x users
    least = [notable_drift(each.noise_std / (each.level + 1e-300)) for each in passes]
    notable = (spans > least).any(axis=1, keepdims=True)
    if not notable.any():
        return ()
    drift_deg, drift_db = (spans * notable).max(axis=(0, 2))
    return (
        f"The bench drifted by up to {drift_deg:.0f} degrees and {drift_db:.1f} dB "
        "while the codes were measured. That drift was tracked for each user and taken out. Let "
        "the bench warm up, and fix the cables.",
    )
