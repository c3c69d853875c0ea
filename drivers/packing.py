"""Bias lines as bytes, alike on the serial link and in exported codes."""

import numpy as np

from trtc_hw.arrays import IntArray


def pack(bits: IntArray) -> bytes:
    """Each pattern as a big-endian number in whole bytes: zeros pad its front."""
    padding = np.zeros((*bits.shape[:-1], -bits.shape[-1] % 8), np.uint8)
    return np.packbits(np.concatenate([padding, bits], axis=-1), axis=-1).tobytes()
