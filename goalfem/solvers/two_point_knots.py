"""Knots on which raising the degree converges exponentially, whatever the data."""

import numpy as np

from goalfem.solvers import resolution
from goalfem.solvers.two_point import TwoPoint

_GROWTH = 3.0
_FIRST_CELL = 3.0
"""In widths of the thinnest layer."""


def first_breaks(problem: TwoPoint) -> np.ndarray:
    """Breaks that resolve the data, graded towards wherever a layer can form."""

    def sample(x: np.ndarray) -> np.ndarray:
        # Outside the layers the equation is divided by this coefficient.
        data = problem.sample(x)
        return np.concatenate([data, 1 / data[..., [2 * problem.nu - 2]]], axis=-1)

    return graded(problem, resolution.resolved(sample, problem.breaks, problem.data))


def graded(problem: TwoPoint, breaks: np.ndarray) -> np.ndarray:
    """Cut cells until they grow geometrically away from ends, jumps and narrow features.

    So layers of every width between the thinnest and the interval are resolved at once.
    """
    while len(breaks) < 2 * resolution.MOST_CELLS:
        lengths = np.diff(breaks)
        beside = np.minimum(np.append(0, lengths), np.append(lengths, 0))
        beside[np.isin(breaks, problem.breaks)] = 0
        least = np.maximum(_FIRST_CELL * layer_widths(problem, breaks), resolution.shortest(breaks))
        left, right = (np.maximum(_GROWTH * near, least) for near in (beside[:-1], beside[1:]))
        cut = np.minimum(left, right) < lengths / 2.5
        if not cut.any():
            break
        cuts = np.where(left <= right, breaks[:-1] + left, breaks[1:] - right)
        breaks = np.union1d(breaks, cuts[cut])
    return breaks


def layer_widths(problem: TwoPoint, breaks: np.ndarray) -> np.ndarray:
    """On each cell, about the inverse of the largest root of the characteristic polynomial."""
    order = 2 * problem.nu
    sizes = resolution.survey(problem.sample, breaks).sizes[:, :order]
    return 1 / ((sizes / problem.epsilon**2) ** (1 / (order - np.arange(order)))).max(axis=1)
