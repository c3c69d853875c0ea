"""A start for the coupled fit, from what the additive fit leaves over.

A wave that hops along a short chain of cells adds a term in the product of their signs. Its size
is the chain's coupling times `h[first] * ratio + h[last] / ratio`, where h is the additive response
and `ratio` is the feed's wave at the last cell over that at the first. A search over smooth feed
waves finds those that explain these terms best, so the feed's position need not be known.
"""

from collections.abc import Iterator

import numpy as np

from trtc_hw.arrays import ComplexArray, FloatArray, IntArray
from trtc_hw.calibration.coupled_model import CoupledModel

# The steps of each kind of chain, in rows and columns. Chains of one kind share their coupling.
_ACROSS, _DOWN = (0, 1), (1, 0)
_CHAINS = {
    "across": [[_ACROSS]],
    "down": [[_DOWN]],
    "diagonal": [[(1, 1)], [(1, -1)]],
    "across twice": [[_ACROSS, _ACROSS]],
    "down twice": [[_DOWN, _DOWN]],
    "corner": [[_ACROSS, _DOWN], [_DOWN, _ACROSS], [(0, -1), _DOWN], [_DOWN, (0, -1)]],
}
# Radians from cell to cell: at the edge from the wave's curvature, and everywhere from its tilt.
# A tilt of pi only changes the sign of the coupling.
_EDGE_SLOPES = np.linspace(-3, 3, 21)
_TILTS = np.linspace(-np.pi / 2, np.pi / 2, 8, endpoint=False)
_ALIKE = 0.7  # the correlation above which two feed waves lead to the same fit


def starts(
    shape: tuple[int, int], patterns: IntArray, readings: ComplexArray
) -> Iterator[tuple[CoupledModel, CoupledModel]]:
    """Models of order 1 and 2 for one feed wave after another, the most promising first."""
    signs = 1.0 - 2 * patterns
    design = np.column_stack([np.ones(len(signs)), signs])
    additive = np.linalg.lstsq(design, readings)[0]
    residuals = readings - design @ additive
    scale = np.linalg.norm(residuals, axis=0) + 1e-150
    responses, residuals = additive[1:] / scale, residuals / scale

    feeds = _feed_waves(shape)
    score, couplings = np.zeros(len(feeds)), {}
    for kind, steps in _CHAINS.items():
        chains = np.concatenate([_chains(shape, each) for each in steps])
        terms = signs[:, chains].prod(axis=2).T @ residuals / len(signs)
        first, last = responses[chains[:, 0]], responses[chains[:, -1]]
        ratio = feeds[:, chains[:, -1]] / feeds[:, chains[:, 0]]
        match = ratio.conj() @ np.vecdot(first, terms) + ratio @ np.vecdot(last, terms)
        energy = np.sum(np.abs(first) ** 2 + np.abs(last) ** 2) + 1e-150
        energy += 1.9 * (ratio**2 @ np.vecdot(last, first)).real  # under 2, to stay above zero
        couplings[kind] = match / energy
        score += np.abs(match) ** 2 / energy

    while score.max() >= 0:
        best = int(score.argmax())
        found = {kind: complex(values[best]) for kind, values in couplings.items()}
        paths = additive[1:].T / feeds[best]
        one, two = (
            CoupledModel(loads, _by_offset(shape, *near), feeds[best], paths, additive[0])
            for loads, near in _first_guesses(found, patterns.shape[1])
        )
        yield one, two
        score[np.abs(feeds @ feeds[best].conj()) > _ALIKE * feeds.shape[1]] = -1


def _first_guesses(
    found: dict[str, complex], cells: int
) -> Iterator[tuple[ComplexArray, tuple[complex, complex, complex]]]:
    """The loads, and the coupling across, down and diagonally, for order 1 and then order 2."""
    loads = np.tile([1.0 + 0j, -1.0], (cells, 1))
    yield loads[None], (found["across"], found["down"], found["diagonal"])
    # Single hops cancel between two modes, so the coupling shows in chains of two hops.
    across, down = (complex(np.sqrt(found[kind])) for kind in ("across twice", "down twice"))
    if (across * down * found["corner"].conjugate()).real < 0:
        down = -down
    yield np.stack([loads, -loads]), (across, down, 0j)


def _by_offset(
    shape: tuple[int, int], across: complex, down: complex, diagonal: complex
) -> ComplexArray:
    row, column = np.abs(np.mgrid[1 - shape[0] : shape[0], 1 - shape[1] : shape[1]])
    near = np.zeros((3, 3), complex)
    near[0, 1], near[1, 0], near[1, 1] = across, down, diagonal
    return np.asarray(near[np.minimum(row, 2), np.minimum(column, 2)])[None]


def _chains(shape: tuple[int, int], steps: list[tuple[int, int]]) -> IntArray:
    """The cells (chains x cells in a chain) of every chain with these steps on the panel."""
    places = np.argwhere(np.ones(shape))[:, None] + np.cumsum([(0, 0), *steps], axis=0)
    inside = np.all((places >= 0) & (places < shape), axis=(1, 2))
    return np.asarray(places[inside] @ [shape[1], 1])


def _feed_waves(shape: tuple[int, int]) -> ComplexArray:
    """Candidates x cells: waves of unit size, with every curvature and tilt of the search."""
    places: FloatArray = np.argwhere(np.ones(shape)) - (np.array(shape) - 1) / 2
    bowl = np.sum(places**2, axis=1) / max(shape)
    grid = np.stack(np.meshgrid(_EDGE_SLOPES, _TILTS, _TILTS), axis=-1).reshape(-1, 3)
    return np.asarray(np.exp(-1j * grid @ np.vstack([bowl, places.T])))
