"""The harmonics of a waveform that is constant within each slot."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from trtc_hw.arrays import (
    ComplexArray,
    FloatArray,
    IntArray,
    complex_array,
    whole_number,
)
from trtc_hw.cell import Cell
from trtc_hw.errors import InputError
from trtc_hw.limits import MAX_SLOTS
from trtc_hw.mapping.model.polygons import largest_sum
from trtc_hw.units import power_db

HIGHEST_ORDER = 5


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Each user's power by harmonic, averaged over frames. Order 0 is the carrier."""

    orders: IntArray  # -5 to +5
    power: FloatArray  # users x orders, in the square of the values' unit
    conversion_loss_db: FloatArray  # users: the power of all orders over that of order +1


def slot_phasors(slots: int, order: int = 1) -> ComplexArray:
    """Each slot's weight in the Fourier coefficient of this order."""
    centres = (np.arange(slots) + 0.5) / slots
    return np.asarray(np.sinc(order / slots) / slots * np.exp(-2j * np.pi * order * centres))


def harmonic(values: ArrayLike, order: int = 1) -> ComplexArray:
    """The Fourier coefficient of one period, whose slots lie along the last axis of `values`."""
    array = complex_array("values", values)
    if array.ndim == 0 or array.shape[-1] == 0:
        raise InputError(f"values needs a last axis of slots, but its shape is {array.shape}")
    whole_number("order", order, least=-np.inf)
    return array @ slot_phasors(array.shape[-1], order)


def peak_code(cell: Cell, slots: int) -> IntArray:
    """The states, slot by slot, that give the largest +1 harmonic."""
    whole_number("slots", slots, 2, MAX_SLOTS)
    return largest_sum(np.outer(slot_phasors(slots), cell.transmission))


def peak_harmonic(cell: Cell, slots: int) -> float:
    """The largest +1 harmonic that any code with this many slots can make.

    For an ideal 1-bit cell and an even number of slots, it is 2/pi.
    """
    return float(np.abs(harmonic(cell.transmission[peak_code(cell, slots)])))


def spectrum(slot_values: ArrayLike) -> Spectrum:
    """The spectrum of `slot_values` (users x frames x slots), as if each frame were repeated."""
    values = complex_array("slot_values", slot_values, ndim=3)
    if values.size == 0:
        raise InputError(f"slot_values is empty: its shape is {values.shape}")
    orders = np.arange(-HIGHEST_ORDER, HIGHEST_ORDER + 1)
    phasors = np.column_stack([slot_phasors(values.shape[2], int(order)) for order in orders])
    power = np.mean(np.abs(values @ phasors) ** 2, axis=1)
    total = np.mean(np.abs(values) ** 2, axis=(1, 2))
    useful_share = power[:, HIGHEST_ORDER + 1] / np.where(total > 0, total, 1)
    return Spectrum(orders, power, -power_db(useful_share))
