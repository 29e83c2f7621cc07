"""Breaks of an interval between which given functions are polynomials, up to round-off."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from goalfem.formulas.features import peaks
from goalfem.formulas.scanning import EPSILON, SHORTEST, heights
from goalfem.solvers.splines import legendre
from goalfem.solvers.splines.galerkin import DATA_DEGREE
from goalfem.typing import BoolArray, Expr, FloatArray

type Sample = Callable[[FloatArray], FloatArray]
"""The values of several functions at points, along a new last axis."""

MOST_CELLS = 1000
ROUND_OFF = 12 * EPSILON
DIVERGENT = 0.5
"""An integral may diverge if its uncertainty is this share of its size."""
SAMPLES = 40
_ACCURACY = 2e-15
_SHORTEST_RELATIVE = 1e-12
"""Relative to the position."""


@dataclass(frozen=True)
class Survey:
    """Functions at the Gauss points of each cell."""

    points: FloatArray
    values: FloatArray
    """(cell, point, function)"""
    tails: FloatArray
    """How far each is from a polynomial of DATA_DEGREE: (cell, function)."""
    is_rough: BoolArray
    """Whether that is more than round-off."""

    @property
    def sizes(self) -> FloatArray:
        return np.abs(self.values).max(axis=1)


def uncertainty(values: FloatArray) -> FloatArray:
    """What a Gauss rule may miss of each mean, from values (cell, Gauss point, function)."""
    tails = np.abs(_modes(values)[:, DATA_DEGREE + 1 :]).max(axis=1)
    # A singularity hides far more than it shows.
    return np.where(tails > 1e-5 * np.abs(values).max(axis=1), 50.0, 2.0) * tails


def _modes(values: FloatArray) -> FloatArray:
    """Legendre coefficients of the values less the first, so that a constant has no noise."""
    return legendre.projection(SAMPLES - 1) @ (values - values[:, :1])


def survey(sample: Sample, breaks: FloatArray) -> Survey:
    start, length = breaks[:-1, None], np.diff(breaks)[:, None]
    places, weights = legendre.gauss(SAMPLES)
    points = start + length * places
    values = sample(points)
    with np.errstate(all="ignore"):
        modes = _modes(values)
        tails = np.abs(modes[:, DATA_DEGREE + 1 :]).max(axis=1)
        mean = length[:, 0] @ (weights @ np.abs(values)) / length.sum()
        slopes = np.abs(np.diff(values, axis=1) / np.diff(places)[:, None]).max(axis=1) / length
        reach = np.maximum(np.abs(start), np.abs(start + length))
        noise = _ACCURACY * np.maximum(np.abs(values).max(axis=1), mean) + EPSILON * reach * slopes

        # A kink may lie between a cell's end and its first Gauss point.
        margin = np.maximum(1e-13, 64 * EPSILON * reach / length)
        ends = np.hstack([margin, 1 - margin])
        expected = legendre.polynomials(SAMPLES - 1, ends) @ modes + values[:, :1]
        mismatch = np.abs(sample(start + length * ends) - expected).max(axis=1)
        is_rough = (tails > noise) | (mismatch > 1e3 * np.maximum(noise, tails))
    return Survey(points, values, tails, is_rough)


def resolved(sample: Sample, breaks: FloatArray, expressions: Sequence[Expr] = ()) -> FloatArray:
    """More breaks, until the functions are resolved and no peak of the expressions is hidden."""
    suspects = peaks(expressions)
    before: tuple[FloatArray, FloatArray] | None = None
    while len(breaks) <= MOST_CELLS:
        seen = survey(sample, breaks)
        rough = seen.is_rough
        if before is not None:
            # Halving does nothing for the noise of a formula whose terms cancel.
            parents = before[1][np.searchsorted(before[0], breaks[:-1], side="right") - 1]
            is_noise = (seen.tails < 1e-10 * seen.sizes.max(axis=0)) & (seen.tails > 0.7 * parents)
            rough = rough & ~(is_noise & (seen.tails > 1e-3 * _ACCURACY * seen.sizes))
        halve = rough.any(axis=1)
        for peak in suspects:
            halve |= hides(*heights(peak, breaks[:-1], breaks[1:], seen.points))
        before = breaks, seen.tails
        if len(breaks := halved(breaks, halve)) == len(before[0]):
            break
    return breaks


def hides(highest: FloatArray, sampled: FloatArray) -> BoolArray:
    """Whether each cell's samples see under a quarter of a peak that is not negligible there."""
    return highest / 4 > np.maximum(sampled, 1e-20 * sampled.max())


def halved(breaks: FloatArray, cells: BoolArray) -> FloatArray:
    """The breaks with these cells cut in two, where floating point allows."""
    cells = cells & (np.diff(breaks) > 2 * shortest(breaks))
    return np.union1d(breaks, (breaks[:-1] + breaks[1:])[cells] / 2)


def shortest(breaks: FloatArray) -> FloatArray:
    """The length below which each cell's halves would be blurred by round-off."""
    reach = np.maximum(np.abs(breaks[:-1]), np.abs(breaks[1:]))
    return np.maximum(_SHORTEST_RELATIVE * reach, SHORTEST * (breaks[-1] - breaks[0]))


def with_breaks(breaks: FloatArray, more: FloatArray) -> FloatArray:
    """The breaks with those of `more` that are new by more than round-off."""
    for point in more[(breaks[0] < more) & (more < breaks[-1])]:
        gap = max(16 * EPSILON * abs(point), SHORTEST * (breaks[-1] - breaks[0]))
        if np.abs(breaks - point).min() > gap:
            breaks = np.union1d(breaks, point)
    return breaks
