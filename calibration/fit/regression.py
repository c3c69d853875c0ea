"""Linear least squares from patterns to responses, shared by all users and frequencies."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from trtc_hw.arrays import BoolArray, ComplexArray, FloatArray, IntArray

_CHUNK_ENTRIES = 2**18
_DIRECT_UNKNOWNS = 600
_ITERATION_COST = 60  # of one complex column, in columns of the Gram matrix
_TOLERANCE = 1e-10


class Design:
    """The regressors of a set of patterns: a constant, and S - 1 contrasts for each tile.

    The contrasts are Helmert's, scaled to unit mean square, so orthogonal patterns have a Gram
    matrix near a multiple of the identity. With `orthogonal`, large systems rely on that: a few
    conjugate-gradient steps replace the cubic factorisation.
    """

    def __init__(self, patterns: IntArray, state_count: int, *, orthogonal: bool = False) -> None:
        self.patterns = patterns
        self.rows, self.tile_count = len(patterns), int(patterns.shape[1])
        self.unknowns = 1 + self.tile_count * (state_count - 1)
        self._iterative = orthogonal and self.unknowns > _DIRECT_UNKNOWNS
        helmert = np.triu(np.ones((state_count, state_count - 1)))
        helmert -= np.diag(np.arange(1, state_count), k=-1)[:, :-1]
        self.contrasts: FloatArray = helmert / np.sqrt(np.mean(helmert**2, axis=0))

    def of_rows(self, rows: BoolArray | IntArray) -> "Design":
        return Design(self.patterns[rows], len(self.contrasts), orthogonal=self._iterative)

    def regressors(self, patterns: IntArray) -> FloatArray:
        matrix = np.ones((len(patterns), self.unknowns))
        matrix[:, 1:] = self.contrasts.take(patterns, axis=0).reshape(len(patterns), -1)
        return matrix

    @cached_property
    def gram(self) -> FloatArray:
        gram = np.zeros((self.unknowns, self.unknowns))
        for start in range(0, self.rows, 4096):
            block = self.regressors(self.patterns[start : start + 4096])
            gram += block.T @ block
        return gram

    @cached_property
    def inverse_gram(self) -> FloatArray:
        return np.asarray(np.linalg.inv(self.gram))

    def solve(self, readings: ComplexArray) -> ComplexArray:
        """The coefficients (unknowns x columns) that best give `readings` (rows x columns)."""
        mean = readings.mean(axis=0)  # Strong leakage must not use up the tolerance.
        parts = np.ascontiguousarray(readings - mean, dtype=complex).view(float)
        projected = np.zeros((self.unknowns, parts.shape[1]))
        for rows, block in self._blocks(self.patterns):
            projected += block.T @ parts[rows]
        if self._iterative and _ITERATION_COST * readings.shape[1] < self.unknowns:
            coefficients = self._conjugate_gradients(projected, _TOLERANCE).view(complex)
        else:
            coefficients = (self.inverse_gram @ projected).view(complex)
        coefficients[0] += mean
        return coefficients

    def predict(self, coefficients: ComplexArray, patterns: IntArray) -> ComplexArray:
        parts = np.ascontiguousarray(coefficients).view(float)
        return np.concatenate([block @ parts for _, block in self._blocks(patterns)]).view(complex)

    def responses(self, coefficients: ComplexArray) -> ComplexArray:
        """The responses (columns x tiles x states) of coefficients (unknowns x columns)."""
        by_tile = coefficients[1:].T.reshape(coefficients.shape[1], self.tile_count, -1)
        return np.asarray(by_tile @ self.contrasts.T)

    def variances(self) -> tuple[float, FloatArray]:
        """The variances of the leakage and of the responses (tiles x states), for unit noise."""
        if not self._iterative:
            return self.variances_from(self.inverse_gram)
        # Scrambled orthogonal patterns treat all tiles alike, so the trace will do; random signs
        # estimate it to a fraction of a per cent at these sizes.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], size=(self.unknowns, 4))
        mean = float(np.mean(signs * self._conjugate_gradients(signs, 1e-3)))
        state_count = len(self.contrasts)
        return mean, np.full((self.tile_count, state_count), mean * (state_count - 1))

    def variances_from(self, covariance: FloatArray) -> tuple[float, FloatArray]:
        """The variances of the leakage and the responses, from the coefficients' covariance."""
        index = np.arange(1, self.unknowns).reshape(self.tile_count, -1)
        blocks = covariance[index[:, :, None], index[:, None, :]]
        return float(covariance[0, 0]), np.sum(self.contrasts @ blocks * self.contrasts, axis=2)

    def _blocks(self, patterns: IntArray) -> Iterator[tuple[slice, FloatArray]]:
        """The regressors a few rows at a time, so that a large panel's never fill the memory."""
        size = max(_CHUNK_ENTRIES // self.unknowns, 32)
        for start in range(0, len(patterns), size):
            rows = slice(start, start + size)
            yield rows, self.regressors(patterns[rows])

    def _conjugate_gradients(self, target: FloatArray, tolerance: float) -> FloatArray:
        solution, residual, direction = np.zeros_like(target), target.copy(), target.copy()
        energy = np.sum(residual**2, axis=0)
        goal = tolerance**2 * energy
        tiny = np.finfo(float).tiny
        for _ in range(200):
            if np.all(energy <= goal):
                return solution
            image = sum(block.T @ (block @ direction) for _, block in self._blocks(self.patterns))
            step = energy / (np.sum(direction * image, axis=0) + tiny)
            solution += step * direction
            residual -= step * image
            energy, before = np.sum(residual**2, axis=0), energy
            direction = residual + energy / (before + tiny) * direction
        return self.inverse_gram @ target  # The patterns were not orthogonal after all.
