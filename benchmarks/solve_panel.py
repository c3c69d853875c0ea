"""Solve a panel with nec2c: `python -m benchmarks.solve_panel KIND SIDE SEED FILE.npz [arc]`.

nec2c is a method-of-moments program (Debian's package `nec2c`). docs/coupling.md describes the two
kinds of panel and the file. The panels in tests/data/panels have seed 1.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from trtc_hw.arrays import ComplexArray, FloatArray
from trtc_hw.geometry import direction, element_positions_m

KINDS = ("transmitarray", "dipoles")
MHZ, SEGMENTS, OHMS = 5500.0, 7, 50.0
WAVE_M = 299.792458 / MHZ
ARC_DEG, ARC_RANGE_M = np.linspace(-60, 60, 49), 3.0  # the users of a turntable's cut


def impedances(centres_m: FloatArray, *, ground: bool) -> ComplexArray:
    """The port impedance matrix of dipoles along y, each fed at its middle."""
    half_m, middle = 0.23 * WAVE_M, SEGMENTS // 2 + 1
    cards = ["CM panel", "CE"]
    for tag, (x, y, z) in enumerate(centres_m, 1):
        ends = " ".join(f"{value:.6f}" for value in (x, y - half_m, z, x, y + half_m, z))
        cards.append(f"GW {tag} {SEGMENTS} {ends} {WAVE_M / 500:.7f}")
    cards += ["GE 1", "GN 1"] if ground else ["GE 0"]
    cards += [f"FR 0 1 0 0 {MHZ} 0"]
    cards += [f"EX 0 {tag} {middle} 0 1 0\nXQ" for tag in range(1, len(centres_m) + 1)]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "in").write_text("\n".join([*cards, "EN\n"]))
        subprocess.run(["nec2c", "-i", "in", "-o", "out"], cwd=folder, check=True)
        blocks = Path(folder, "out").read_text().split("CURRENTS AND LOCATION")[1:]
    currents = []
    for block in blocks:
        rows = [line.split() for line in block.splitlines() if re.match(r"\s*\d+\s+\d+\s", line)]
        fed = rows[middle - 1 :: SEGMENTS][: len(centres_m)]
        currents.append([complex(float(row[-4]), float(row[-3])) for row in fed])
    return np.asarray(np.linalg.inv(np.array(currents).T))


def scattering(z: ComplexArray, matched: int = 0) -> ComplexArray:
    """S for 50 ohm, but with the first `matched` ports matched to their mean self impedance."""
    reference = np.full(len(z), OHMS, complex)
    if matched:
        reference[:matched] = z.diagonal()[:matched].mean()
    root = np.sqrt(reference.real)
    s = (z - np.diag(reference.conj())) @ np.linalg.inv(z + np.diag(reference))
    return np.asarray(s * root / root[:, None])


def solve_panel(kind: str, side: int, seed: int, *, arc: bool = False) -> dict[str, Any]:
    """The arrays of a `SolvedPanel` of `side` x `side` cells, with four users or an `arc`."""
    if kind not in KINDS:
        raise SystemExit(f"the kind must be {' or '.join(KINDS)}, not {kind!r}")
    rng, n = np.random.default_rng(seed), side * side
    grid_m = element_positions_m(side, side, WAVE_M / 2)
    feed_m = np.array([[0, 0, 0.4 * side * WAVE_M]])
    azimuth = np.radians(np.array([-45, -18, 15, 42]) + rng.uniform(-8, 8, 4))
    towards = np.column_stack([np.sin(azimuth), rng.uniform(-0.2, 0.2, 4), np.cos(azimuth)])
    users_m: FloatArray = towards * rng.uniform(2.5, 4, (4, 1))
    if arc:
        users_m = ARC_RANGE_M * direction(ARC_DEG, 0)
    k = len(users_m)
    spread = np.exp(rng.normal(0, 0.03, (n, 2)) + 1j * rng.normal(0, 0.06, (n, 2)))
    if kind == "dipoles":
        s = scattering(impedances(np.vstack([grid_m, -feed_m, users_m]), ground=False))
        omega = 2e6 * np.pi * MHZ
        diode = np.array([3 + 0.45e-9j * omega, 3 + 1 / (0.05e-12j * omega)])
        passive = np.minimum(abs(spread), 1) * spread / abs(spread)
        cells = ((diode - OHMS) / (diode + OHMS) * passive)[..., None, None]
        coupling, feed, paths, direct = s[:n, :n], s[:n, n], s[-k:, :n], s[-k:, n]
    else:
        raised_m = grid_m + np.array([0, 0, WAVE_M / 4])
        back = scattering(impedances(np.vstack([raised_m, feed_m]), ground=True), n)
        front = scattering(impedances(np.vstack([raised_m, users_m]), ground=True), n)
        through = 0.85 * np.array([1, -np.exp(0.1j)]) * spread
        mismatch = np.broadcast_to(0.12 * np.exp(2j * np.pi * rng.random(2)), through.shape)
        cells = np.moveaxis(np.array([[mismatch, through], [through, mismatch]]), (0, 1), (2, 3))
        coupling = np.kron(back[:n, :n], [[1, 0], [0, 0]]) + np.kron(
            front[:n, :n], [[0, 0], [0, 1]]
        )
        feed, paths = np.kron(back[:n, n], [1, 0]), np.kron(front[-k:, :n], [0, 1])
        direct = np.zeros(k, complex)
    arrays = {"cells": cells, "coupling": coupling, "feed": feed, "paths": paths, "direct": direct}
    single = {name: value.astype(np.complex64) for name, value in arrays.items()}
    return single | {"users_m": users_m, "feed_m": -feed_m[0]}


if __name__ == "__main__":
    if len(sys.argv) < 5 or sys.argv[5:] not in ([], ["arc"]):
        raise SystemExit(__doc__)
    solved = solve_panel(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]), arc=len(sys.argv) > 5)
    np.savez_compressed(sys.argv[4], **solved)
