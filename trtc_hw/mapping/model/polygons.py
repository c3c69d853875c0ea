"""The exact choice of one value from each row that gives the sum of largest magnitude."""

import numpy as np

from trtc_hw.arrays import ComplexArray, IntArray


def largest_sum(values: ComplexArray, offset: complex = 0) -> IntArray:
    """The column of each row of `values` that maximises |offset + the sum of those chosen|.

    All possible sums lie in a convex polygon, the Minkowski sum of the rows' hulls, and the
    largest is at a corner. That polygon's edges are the hulls' edges in order of direction, so one
    walk along them visits every corner.
    """
    hulls = [_closed_hull(row) for row in values.tolist()]
    edge_counts = np.array([len(hull) - 1 for hull in hulls])
    rows = np.repeat(np.arange(len(hulls)), edge_counts)
    starts = [column for hull in hulls for column in hull[:-1]]
    ends = [column for hull in hulls for column in hull[1:]]
    edges = values[rows, ends] - values[rows, starts]
    # Headings count from straight down, which is the last way back to a hull's leftmost corner.
    heading = np.arctan2(edges.real, -edges.imag)
    heading[heading <= 0] += 2 * np.pi
    walk = np.argsort(heading, kind="stable")
    first = offset + values[np.arange(len(hulls)), [hull[0] for hull in hulls]].sum()
    steps = np.abs(first + np.concatenate([[0], np.cumsum(edges[walk])])).argmax()
    taken = np.bincount(rows[walk[:steps]], minlength=len(hulls))
    return np.array([hull[count] for hull, count in zip(hulls, taken, strict=True)])


def _closed_hull(points: list[complex]) -> list[int]:
    """The corners' indices, anticlockwise from the leftmost and back to it (monotone chain)."""
    order = sorted(range(len(points)), key=lambda i: (points[i].real, points[i].imag))

    def chain(indices: list[int]) -> list[int]:
        kept: list[int] = []
        for index in indices:
            while len(kept) > 1:
                corner = points[kept[-1]]
                if ((corner - points[kept[-2]]).conjugate() * (points[index] - corner)).imag > 0:
                    break
                kept.pop()
            kept.append(index)
        return kept

    return chain(order) + chain(order[::-1])[1:]
