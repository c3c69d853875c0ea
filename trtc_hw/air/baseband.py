"""Reading samples piece by piece, so that memory does not depend on how many a symbol has.

Times are in samples, and frequencies in cycles per sample. Sample i lasts from i to i + 1.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from trtc_hw.arrays import ComplexArray, FloatArray
from trtc_hw.errors import InputError

LARGEST_SAMPLE = 1e60  # whose fourth power is still a number
_PIECE_SAMPLES = 2**17


class Samples(Protocol):
    """An array, or anything else that gives a slice of complex samples, such as a file."""

    def __len__(self) -> int: ...

    def __getitem__(self, span: slice, /) -> ArrayLike: ...


class Stretch:
    """The samples from `start` to `stop`, as far as there are any."""

    def __init__(self, samples: Samples, start: float, stop: float) -> None:
        self.first = max(0, int(start))
        self.count = max(0, min(len(samples), math.ceil(stop)) - self.first)
        self._samples = samples
        self._held = self._read(0, self.count) if self.count <= _PIECE_SAMPLES else None
        total = sum(_checked_sum(piece, self.first + offset) for offset, piece in self.pieces(1))
        self.mean = complex(total / max(self.count, 1))  # which is the radio's DC spike

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, span: slice) -> ComplexArray:
        return self._read(*span.indices(self.count)[:2])

    def pieces(self, multiple: int) -> Iterator[tuple[int, ComplexArray]]:
        """Each piece with its offset. A piece holds a whole `multiple` of samples."""
        size, end = max(1, _PIECE_SAMPLES // multiple) * multiple, self.count // multiple * multiple
        for offset in range(0, end, size):
            stop = min(end, offset + size)
            yield (
                offset,
                self._read(offset, stop) if self._held is None else self._held[offset:stop],
            )

    def sums(self, frequency: float, step: int) -> ComplexArray:
        """Mixed down from `frequency`, and summed from the start to every `step`-th sample."""
        from trtc_hw.air.lock_kernels import add_sums  # late, since it loads numba

        sums = np.zeros(max(self.count // step, 1) + 1, dtype=complex)
        for offset, piece in self.pieces(step):
            add_sums(piece, self.mean, frequency, offset, step, sums[offset // step :])
        return sums

    def _read(self, start: int, stop: int) -> ComplexArray:
        piece = np.asarray(self._samples[self.first + start : self.first + stop])
        if piece.ndim != 1 or piece.dtype.kind != "c":
            raise InputError("the samples must be one row of complex numbers")
        return np.require(piece, np.complex64 if piece.itemsize == 8 else complex, ["C", "A", "W"])


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Powers in the FFT's order, scaled so that white noise shows its power in one sample."""

    changing: FloatArray  # modulation and noise
    steady: FloatArray  # lines, such as a carrier

    @property
    def frequencies(self) -> FloatArray:
        return np.fft.fftfreq(self.steady.size)

    @property
    def floor(self) -> float:
        """The noise. A radio's filter lowers the band's edges, so they are left out."""
        inner = (self.changing + self.steady)[np.abs(self.frequencies) < 0.35]
        return float(np.partition(inner, inner.size // 8)[inner.size // 8])


def spectrum_of(stretch: Stretch, symbol_length: float) -> Spectrum:
    """With about two bins to the symbol rate. A line is what turns evenly from frame to frame."""
    from scipy import fft

    size = fft.next_fast_len(max(16, round(2 * symbol_length)))
    window = np.hanning(size + 1)[:-1] * math.sqrt(8 / 3 / size)
    power, turned, last = np.zeros(size), np.zeros(size, complex), np.zeros(size, complex)
    for _, piece in stretch.pieces(size):
        frames = np.subtract(piece.reshape(-1, size), stretch.mean, dtype=complex)
        frames = fft.fft(np.multiply(frames, window, out=frames), overwrite_x=True)
        mirrored = frames.conj()
        power += np.einsum("ij,ij->j", frames, mirrored).real
        turned += np.einsum("ij,ij->j", frames[1:], mirrored[:-1]) + frames[0] * last
        last = mirrored[-1]
    count = max(stretch.count // size, 2)
    steady = np.minimum(np.abs(turned) / (count - 1), power / count)
    return Spectrum(power / count - steady, steady)


def _checked_sum(piece: ComplexArray, first: int) -> complex:
    with np.errstate(all="ignore"):
        total = complex(piece.sum())
        if abs(total.real) + abs(total.imag) < LARGEST_SAMPLE:
            return total
        piece = piece.astype(complex)
        if (bad := ~(np.abs(piece) < LARGEST_SAMPLE)).any():
            raise InputError(
                f"sample {first + bad.argmax()} is NaN or infinity, or above {LARGEST_SAMPLE:g}"
            )
    return complex(piece.sum())
