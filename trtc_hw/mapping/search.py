"""The default mapper."""

import math

import numpy as np

from trtc_hw.mapping import kernels
from trtc_hw.mapping.codebook import dense_codes
from trtc_hw.mapping.codes import predict
from trtc_hw.mapping.frames import ROTATIONS, rotated_frames, symbol_table
from trtc_hw.mapping.harmonics import slot_phasors
from trtc_hw.mapping.relaxation import relax, saturate

TUNING = dict(
    floor=1e-3, its=60, sweeps=30, t=0.003, d0=2, sharp=30.0, stages=((30, 5), (1, 30)), tend=0.03
)


def best_table(problem, fields, asked, cell, timing, constellation):
    turns = math.gcd(ROTATIONS[constellation], timing.slots) if timing.min_dwell_slots == 1 else 1
    orbits = rotated_frames(constellation, problem.group_count, turns)
    symbols = symbol_table(constellation, problem.group_count)[:, orbits[0]]
    wanted = symbols[problem.groups]
    codes = dense_codes(cell, timing)
    mixes = np.column_stack(
        [(codes == s) @ slot_phasors(timing.slots) for s in range(cell.state_count)]
    )
    fields = fields / np.sqrt(problem.noise_w)[:, None, None]
    fields = fields - fields.mean(axis=2, keepdims=True)
    by = np.ascontiguousarray(fields.transpose(1, 0, 2))
    own = np.linalg.svd(by, full_matrices=False)[2][:, 0]
    own = own * np.exp(-1j * np.angle(own @ cell.transmission.conj()))[:, None]
    points = own @ mixes.T
    radius = np.abs(points).max(axis=1, keepdims=True) + 1e-30
    points /= radius
    channels = np.einsum("nks,ns->nk", by, own.conj()) * radius
    pts = np.ascontiguousarray(np.stack([points.real, points.imag], axis=1), dtype=np.float32)
    drive = TUNING["d0"] * asked @ symbols
    level = np.mean(np.abs(channels) ** 2, axis=0)
    for f, sh in TUNING["stages"]:
        drive = relax(
            channels.T,
            wanted,
            problem.groups,
            1 + f * TUNING["floor"] * level,
            drive,
            sh,
            TUNING["its"],
        )
    x = saturate(drive)
    chosen = np.array([np.abs(x[n][:, None] - points[n]).argmin(axis=1) for n in range(len(x))])
    received = np.ascontiguousarray(predict(fields, codes[chosen.T]).T)
    y = channels.T @ x
    g = (y * wanted.conj()).mean(axis=1)
    unw = 1 + TUNING["floor"] * level + np.mean(np.abs(y - g[:, None] * wanted) ** 2, axis=1)
    TUNING["bound"] = y
    scale = np.mean(level / unw) * problem.group_count / wanted.shape[1]
    temps = np.concatenate(
        [scale * TUNING["t"] * np.geomspace(1, TUNING["tend"], TUNING["sweeps"]), np.zeros(4)]
    )
    kernels.anneal(
        chosen,
        received,
        by,
        channels,
        pts,
        mixes,
        np.ascontiguousarray(wanted.T),
        problem.groups,
        TUNING["sharp"],
        temps,
        0,
    )
    states = np.empty((orbits.size, problem.element_count, timing.slots), codes.dtype)
    for turn, frames in enumerate(orbits):
        states[frames] = np.roll(codes[chosen.T], -turn * timing.slots // turns, axis=2)
    states[:, problem.power_w == 0] = 0
    return states
