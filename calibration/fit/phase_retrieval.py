"""Phase retrieval: the coefficients whose readings have given amplitudes.

The method is alternating projections (Gerchberg and Saxton, 1972) from a spectral start
(Netrapalli, Jain and Sanghavi, arXiv 1306.0160), finished by Gauss-Newton steps.
"""

import numpy as np

from trtc_hw.arrays import ComplexArray, FloatArray
from trtc_hw.calibration.fit.regression import Design

NEWTON_UNKNOWNS = 600  # Above this, the cubic steps are left out.
_START_ENTRIES = 2**15  # Rows x starts: small fits have the false minima, and can afford starts.


class Retrieval:
    """Minimises the squared error of amplitude, for one design and one user at a time."""

    def __init__(self, design: Design) -> None:
        self._design = design
        self._matrix = design.regressors(design.patterns)

    def candidates(self, amplitudes: FloatArray, rng: np.random.Generator) -> ComplexArray:
        """Local minima (unknowns x starts), best first, from spectral, linear and random starts."""
        count = min(max(_START_ENTRIES // len(amplitudes) // 4, 3), 24)
        # Amplitudes are lengths of vectors in a plane. In four dimensions there is room to go
        # round most false minima, and the best fit falls back into a plane by itself.
        starts = rng.normal(size=(self._design.unknowns, count, 4))
        starts[:, 0] = 0.1 * starts[:, 0] / np.sqrt(len(starts)) + self._spectral(amplitudes)
        # Under strong leakage the amplitude is nearly linear in the states, and the other starts
        # would hand the leakage to one tile.
        linear = self._fit(amplitudes)
        starts[:, 1] *= np.linalg.norm(linear[1:]) / np.sqrt(3 * len(starts))
        starts[:, 1, 0] = linear
        lifted = self._project(amplitudes, starts, 150)
        axes = np.linalg.eigh(np.einsum("usi,usj->sij", lifted, lifted))[1][:, :, -2:]
        planar = self._project(amplitudes, np.einsum("usi,sij->usj", lifted, axes), 100)
        found = planar @ np.array([1, 1j])
        return np.asarray(found[:, np.argsort(self.errors(amplitudes, found))])

    def polish(self, amplitudes: FloatArray, start: ComplexArray) -> ComplexArray:
        """The minimum nearest `start`, by damped Gauss-Newton steps."""
        if len(start) > NEWTON_UNKNOWNS:
            planar = np.stack([start.real, start.imag], axis=1)[:, None]
            return np.asarray(self._project(amplitudes, planar, 200)[:, 0] @ np.array([1, 1j]))
        best, error, damping = start, self.errors(amplitudes, start[:, None])[0], 1e-4
        for _ in range(60):
            slopes = self._slopes(best)
            normal = slopes.T @ slopes + damping * len(slopes) * np.eye(2 * len(best))
            step = np.linalg.solve(normal, slopes.T @ (amplitudes - np.abs(self.readings(best))))
            trial = best + step[: len(best)] + 1j * step[len(best) :]
            gain = error - self.errors(amplitudes, trial[:, None])[0]
            if gain > 0:
                best, error = trial, error - gain
            if abs(gain) <= 1e-4 * error + 1e-24 * np.sum(amplitudes**2):
                break
            damping = max(damping / 10, 1e-10) if gain > 0 else damping * 30
        return best

    def readings(self, coefficients: ComplexArray) -> ComplexArray:
        return np.asarray(
            self._matrix @ coefficients.real + 1j * (self._matrix @ coefficients.imag)
        )

    def errors(self, amplitudes: FloatArray, coefficients: ComplexArray) -> FloatArray:
        """The sum of squares for each column of `coefficients`."""
        misses = np.abs(self.readings(coefficients)) - amplitudes[:, None]
        return np.asarray(np.sum(misses**2, axis=0))

    def covariance(self, coefficients: ComplexArray) -> FloatArray:
        """The coefficients' covariance for unit noise in amplitude, without the common phase."""
        size = len(coefficients)
        if size > NEWTON_UNKNOWNS:
            # What random phases give: each reading sees half of the power of an error.
            rows = self._design.rows
            return np.asarray(4 * self._design.inverse_gram * (rows - size) / (rows - 2 * size))
        slopes = self._slopes(coefficients)
        turn = np.concatenate([-coefficients.imag, coefficients.real])
        turn = np.outer(turn, turn) / (turn @ turn + 1e-300)
        inverse = np.linalg.inv(slopes.T @ slopes + turn + 1e-9 * np.eye(2 * size)) - turn
        return np.asarray(inverse[:size, :size] + inverse[size:, size:])

    def _slopes(self, coefficients: ComplexArray) -> FloatArray:
        """The Jacobian of the amplitudes, by the coefficients' real and then imaginary parts."""
        angles = np.angle(self.readings(coefficients))[:, None]
        return np.hstack([np.cos(angles) * self._matrix, np.sin(angles) * self._matrix])

    def _spectral(self, amplitudes: FloatArray) -> FloatArray:
        """The four directions that the strong readings' patterns favour, by subspace iteration."""
        power = amplitudes**2 / (np.mean(amplitudes**2) + 1e-300)
        weights = (power / (power + 1))[:, None]  # bounded, so that no reading dominates
        vectors = np.random.default_rng(0).normal(size=(self._design.unknowns, 4))
        for _ in range(30):
            vectors = np.linalg.qr(self._fit(weights * (self._matrix @ vectors)))[0]
        return np.asarray(vectors * [1, 1, 0.5, 0.5])

    def _fit(self, values: FloatArray) -> FloatArray:
        return np.asarray(self._design.inverse_gram @ (self._matrix.T @ values))

    def _project(self, amplitudes: FloatArray, starts: FloatArray, steps: int) -> FloatArray:
        """Alternating projections with momentum, on unknowns x starts x dimensions."""
        current = ahead = starts
        for step in range(steps):
            vectors = (self._matrix @ ahead.reshape(len(ahead), -1)).reshape(-1, *starts.shape[1:])
            lengths = np.sqrt(np.einsum("rsi,rsi->rs", vectors, vectors))
            vectors *= (amplitudes[:, None] / (lengths + 1e-100))[:, :, None]
            fitted = self._fit(vectors.reshape(len(vectors), -1)).reshape(starts.shape)
            current, ahead = fitted, fitted + step / (step + 4) * (fitted - current)
        return current
