"""Levenberg-Marquardt steps for the coupled model, with priors whose widths the readings set.

The users' paths enter linearly, and are solved for exactly at each step (variable projection). The
other parameters are shared by all users. The priors and the noise are set to maximise the evidence,
so few readings give a simple model and many give a detailed one.
"""

from dataclasses import dataclass, replace

import numpy as np

from trtc_hw.arrays import ComplexArray, FloatArray, IntArray
from trtc_hw.calibration.coupled_model import CoupledModel

# The groups of parameters. Each is a change from the start, but for the coupling itself. The loads
# start at +1 and -1: they have a part common to all cells, and each cell's own swing and mean.
_FEED, _MIRRORED, _SKEW, _ECHO, _COMMON, _SWING, _MEAN = range(7)
_FIRST_WIDTHS = np.array([0.3, 0.3, 0.03, 0.1, 0.5, 0.03, 0.03])
_LEAST_WIDTHS = np.array([0.1, 0.05, 0.001, 0.1, 0.5, 0.003, 0.003])
_FALLOFF = 1.5  # the coupling's prior narrows as the distance to this power
_TAIL = 2.0  # degrees of freedom of each cell's prior; a long tail admits a stuck cell
_PINNED = 1e-12  # a prior's variance that holds its parameter at zero
_TRIES = 5


@dataclass(frozen=True)
class _Point:
    """A model, and its waves under the patterns that it is fitted to."""

    model: CoupledModel
    loads: ComplexArray  # modes x patterns x cells
    incident: ComplexArray  # modes x patterns x (the feed, then each user, as the source) x cells
    echo_gain: ComplexArray  # patterns
    basis: ComplexArray  # patterns x (1 + cells): orthonormal, and spans what the paths can fit
    unmixing: ComplexArray  # from that basis to the direct term and the paths
    residuals: ComplexArray  # patterns x users


class Descent:
    """One fit in progress. `model` is the best so far, and `step` improves it."""

    def __init__(
        self, start: CoupledModel, patterns: IntArray, readings: ComplexArray, noise: FloatArray
    ) -> None:
        """`readings` are patterns x users, and `noise` is the least variance of each user's."""
        self.model, self._start, self._least_noise = start, start, noise
        self._offsets = offsets = _Offsets(start.shape)
        (modes, cells, _), matrices = start.loads.shape, len(start.by_offset)
        mirrored, skew = (matrices * size for size in offsets.sizes)
        sizes = [cells, mirrored, skew, 1, 2 * modes, modes * cells, modes * cells]
        self._group = np.repeat(np.arange(len(sizes)), sizes)
        self._scales = np.ones(len(self._group))  # of each prior's variance, within its group
        distances = np.repeat(offsets.distances, matrices)
        self._scales[np.isin(self._group, (_MIRRORED, _SKEW))] = distances ** (-2 * _FALLOFF)
        self._scales[cells] = _PINNED  # a cell's coupling to itself is part of its loads
        self._variances = _FIRST_WIDTHS[self._group] ** 2 * self._scales
        self._values = np.zeros(len(self._group), complex)
        rows, columns = start.shape
        quarter = start.by_offset[:, rows - 1 :, columns - 1 :]
        self._values[self._group == _MIRRORED] = np.moveaxis(quarter, 0, 2).ravel()
        self._damping, self._spent, self.steps = 1.0, 0.0, 0
        self.use(patterns, readings)

    def use(self, patterns: IntArray, readings: ComplexArray) -> None:
        """Go on with other readings."""
        self._patterns, self._readings = patterns, readings
        self._point = self._evaluate(self._values, self.model.paths)
        self.model = self._point.model

    @property
    def unknowns(self) -> float:
        """How many parameters each user's readings decide, with its share of the common ones."""
        return len(self.model.feed) + 1 + self._spent / len(self.model.direct)

    def step(self) -> float:
        """Take one step, and return the share by which it lowered the cost."""
        from scipy.linalg import cho_factor, cho_solve

        point = self._point
        freedom = max(len(point.residuals) - self.unknowns, 1)
        left = np.sum(np.abs(point.residuals) ** 2, axis=0)
        noise = np.maximum(left / freedom, self._least_noise)
        normal, gradient, path_slopes = self._normal_equations(noise)
        self._update_priors(normal)
        self.steps += 1
        precision = 1 / self._variances

        def cost(at: _Point, values: ComplexArray) -> float:
            misfit = np.sum(np.abs(at.residuals) ** 2 / noise)
            return float(misfit + precision @ np.abs(values) ** 2)

        before = cost(point, self._values)
        for _ in range(_TRIES):
            ridge = precision + self._damping * (precision + 1e-3 * normal.diagonal().real)
            factor = cho_factor(normal + np.diag(ridge))
            change = cho_solve(factor, gradient - precision * self._values)
            values = self._values + change
            trial = self._evaluate(values, point.model.paths - path_slopes @ change)
            if (after := cost(trial, values)) < before:
                self._values, self._point, self.model = values, trial, trial.model
                self._damping /= 5
                return 1 - after / before
            self._damping = max(10 * self._damping, 0.1)
        return 0.0

    def _update_priors(self, normal: ComplexArray) -> None:
        """Set each group's width by the size of its values, over how many the readings decide."""
        from scipy.linalg import cholesky, lapack

        widths = np.sqrt(self._variances)
        factor = cholesky(normal * np.outer(widths, widths) + np.eye(len(widths)))
        undecided = np.sum(np.abs(lapack.ztrtri(factor)[0]) ** 2, axis=1)
        self._spent = float(np.sum(1 - undecided))
        if not self.steps:
            return
        squares = np.abs(self._values) ** 2
        total = np.bincount(self._group, squares / self._scales) + _FIRST_WIDTHS**2
        decided = np.bincount(self._group, 1 - undecided) + 1
        variances = np.maximum(total / decided, _LEAST_WIDTHS**2)[self._group]
        own = self._group >= _SWING
        expected = (squares + undecided * self._variances) / variances
        by_cell = expected[own].reshape(-1, len(self._start.feed))
        scales = (_TAIL + by_cell.sum(axis=0)) / (_TAIL + len(by_cell))
        self._scales[own] = np.tile(scales, len(by_cell))
        self._variances = variances * self._scales

    def _evaluate(self, values: ComplexArray, paths: ComplexArray) -> _Point:
        """The model with these shared `values` and its best paths; `paths` is a close guess."""
        start = self._start
        feed, mirrored, skew, echo, common, swing, mean = (
            values[self._group == group] for group in range(len(_FIRST_WIDTHS))
        )
        own = (mean[:, None] + swing[:, None] * [1, -1]).reshape(start.loads.shape)
        model = replace(
            start,
            loads=start.loads + common.reshape(-1, 1, 2) + own,
            by_offset=self._offsets.tables(
                np.append(mirrored, skew).reshape(-1, len(start.by_offset))
            ),
            feed=start.feed * (1 + feed),
            echo=complex(echo[0]) / len(feed),
        )
        loads = model.loads_in(self._patterns)
        sources = np.array([np.vstack([model.feed, weight * paths]) for weight in model.weights])
        incident = model.incident(loads, sources)
        waves, echo_gain = model.outgoing(loads * incident[:, :, 0])
        basis, triangle = np.linalg.qr(np.column_stack([np.ones(len(waves)), waves]))
        unmixing = np.linalg.inv(triangle)
        projected = basis.conj().T @ self._readings
        linear = unmixing @ projected
        model = replace(model, direct=linear[0], paths=linear[1:].T)
        residuals = self._readings - basis @ projected
        return _Point(model, loads, incident, echo_gain, basis, unmixing, residuals)

    def _normal_equations(
        self, noise: FloatArray
    ) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
        """The upper triangle of J^H J, J^H r, and how the paths follow each shared value."""
        from scipy.linalg.blas import cherk

        point, count = self._point, len(self._values)
        normal, gradient = np.zeros((count, count), complex), np.zeros(count, complex)
        basis, path_slopes = point.basis.astype(np.complex64), []
        for user, variance in enumerate(noise):
            slopes = self._slopes(user)
            absorbed = basis.conj().T @ slopes
            slopes -= basis @ absorbed
            path_slopes.append(point.unmixing[1:] @ absorbed)
            normal += cherk(1, slopes.T).conj() / variance
            residuals = point.residuals[:, user].astype(np.complex64)
            gradient += (residuals.conj() @ slopes).conj() / variance
        normal += np.diag(1e-5 * normal.diagonal())  # above the rounding error of single precision
        return normal, gradient, np.array(path_slopes)

    def _slopes(self, user: int) -> ComplexArray:
        """Patterns x parameters. By reciprocity, each slope is a product of two known waves."""
        point, model = self._point, self._point.model
        gain = point.echo_gain[:, None]
        switched = self._readings[:, [user]] - point.residuals[:, [user]] - model.direct[user]
        from_feed = point.incident[:, :, 0]
        sent = point.loads * from_feed
        by_echo = model.echo * switched * gain / len(sent)
        from_user = (gain * point.incident[:, :, 1 + user] + by_echo * from_feed).astype(
            np.complex64
        )
        returned = point.loads * from_user
        signs = (1 - 2 * self._patterns[:, None]).astype(np.float32)
        by_mean = (from_feed * from_user).swapaxes(0, 1)
        by_swing = by_mean * signs
        both, difference = by_mean.sum(axis=2), by_swing.sum(axis=2)
        blocks = [
            (returned.sum(axis=0) + by_echo * sent.sum(axis=0)) * self._start.feed,
            self._offsets.slopes(returned, sent, len(model.by_offset)),
            switched * gain * (sent.mean(axis=0) @ model.feed[:, None]) / len(model.feed),
            np.stack([both + difference, both - difference], axis=2) / 2,
            by_swing,
            by_mean,
        ]
        return np.hstack([block.reshape(len(signs), -1) for block in blocks], dtype=np.complex64)


class _Offsets:
    """The coupling's parameters. It is reciprocal, so opposite offsets share a value.

    The "mirrored" parameters are also the same left and right, as for most cells. The "skew" ones
    are the difference between left and right.
    """

    def __init__(self, shape: tuple[int, int]) -> None:
        self._shape = shape
        mirrored = np.argwhere(np.ones(shape))
        skew = mirrored[mirrored.all(axis=1)]
        self.sizes = len(mirrored), len(skew)
        offsets = np.vstack([mirrored, skew])
        self._row, self._column = offsets.T
        self._sign = np.repeat(np.array([1, -1], np.float32), self.sizes)
        # An offset along a row or a column is its own mirror image, and so is counted twice.
        self._share = (0.5 ** np.sum(offsets == 0, axis=1)).astype(np.float32)
        self.distances: FloatArray = np.maximum(np.hypot(self._row, self._column), 1)

    def tables(self, values: ComplexArray) -> ComplexArray:
        """`CoupledModel.by_offset` for `values` (parameters x matrices)."""
        rows, columns = self._shape
        half = np.zeros((2 * rows - 1, 2 * columns - 1, values.shape[1]), complex)
        row, shared = rows - 1 + self._row, values * self._share[:, None]
        np.add.at(half, (row, columns - 1 + self._column), shared)
        np.add.at(half, (row, columns - 1 - self._column), shared * self._sign[:, None])
        return np.moveaxis(half + half[::-1, ::-1], 2, 0)

    def slopes(self, first: ComplexArray, second: ComplexArray, matrices: int) -> ComplexArray:
        """The slopes (patterns x parameters x matrices) of `first @ G @ second`, over all modes.

        Each is a correlation of the two waves (modes x patterns x cells), so an FFT gives them all.
        """
        from scipy.fft import fft2, ifft2

        padded, grid = np.multiply(self._shape, 2), (*first.shape[:2], *self._shape)
        one = fft2(first.reshape(grid), padded)
        other = fft2(second.reshape(grid).conj(), padded).conj()
        spectra = [np.sum(one * each, axis=0) for each in (other, other[::-1])[:matrices]]
        lags, row, column = ifft2(np.array(spectra)), self._row, self._column
        same = lags[..., row, column] + lags[..., -row, -column]
        mirrored = lags[..., row, -column] + lags[..., -row, column]
        return np.moveaxis(np.asarray((same + self._sign * mirrored) * self._share), 0, 2)
