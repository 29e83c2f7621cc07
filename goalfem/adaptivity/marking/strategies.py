"""Marking strategies. Thresholds come from reductions over the ranks; no indicator is gathered."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from goalfem import parallel
from goalfem.typing import BoolArray, FloatArray, IntArray

_TIE = 1 - 1e-7  # cells that are equal but for round-off are marked together, on any ranks
# The histogram of the indicators' logarithms. It resolves 9%, and spans what a double can sum.
_BINS_PER_HALVING = 8
_BINS = 60 * _BINS_PER_HALVING
_BIN_OFFSET = 0.37  # a grid's indicators differ by powers of 2, which must not lie on a bin's edge
# Of a cell in one step. Without the limit, thin-front takes up to 4 times the unknowns.
_MOST_HALVINGS = 4
# About how many more cells conformity takes. Ignoring it costs coarse-hole and inclusion a step.
CLOSURE = {1: 1.0, 2: 1.25, 3: 1.9}


def mark(comm: MPI.Comm, indicators: FloatArray, strategy: str, theta: float) -> BoolArray:
    """Flags for the owned cells, from indicators that are not negative.

    "bulk": the fewest that hold the share theta of the sum (Dörfler 1996). "maximum": those of at
    least theta times the largest. "fraction": the share theta of the cells, largest first.
    """
    if strategy == "maximum":
        least = theta * parallel.largest(comm, indicators)
    else:
        weights = indicators if strategy == "bulk" else np.ones(len(indicators))
        target = theta * parallel.total(comm, weights) * (1 - 1e-12)
        least = parallel.threshold(comm, indicators, weights, target)
    return indicators >= _TIE * least


class Growth(NamedTuple):
    """Factors in the number of cells, from one level to the next."""

    least: float
    usual: float
    greatest: float
    """For a step that reaches the tolerance, as far as the model can be trusted."""
    room: float
    """What the limit on unknowns allows."""


@dataclass(frozen=True, eq=False)
class Aim:
    """How often to halve each cell, and the reduction that the model expects of that."""

    halvings: FloatArray
    reduction: float


def aim(
    comm: MPI.Comm, indicators: FloatArray, dim: int, rate: float, reduction: float, growth: Growth
) -> Aim:
    """The fewest cells whose indicators sum to `reduction` times less, if those fall as h**rate.

    Such a mesh has equal indicators (Bangerth and Rannacher 2003). So for a threshold t, a cell
    with the indicator e is halved log2(e / t) / (rate + dim) times. As in Richter (2005), t comes
    from that model's sum and count. A longer way is planned back from its end, so that the meshes
    before the last are small. The indicators may have a row for each direction.
    """
    if (model := _modelled(comm, indicators, dim, rate)) is None:
        return Aim(np.zeros(indicators.shape), 1.0)
    bins, needed, grown, reduced = model
    row = min(int(np.searchsorted(reduced, reduction)), _BINS - 1)
    wanted = max(grown[row], growth.least)
    if wanted > growth.greatest:
        wanted = float(np.clip(wanted / growth.usual, growth.usual**0.5, growth.usual))
    row = max(int(np.searchsorted(grown, wanted * (1 - 1e-9))), row if wanted == grown[row] else 0)
    most = min(growth.room, growth.greatest)
    row = max(min(row, int(np.searchsorted(grown, most, side="right")) - 1, _BINS - 1), 0)
    halvings = np.minimum(needed[np.maximum(row + 1 - np.arange(_BINS + 1), 0)], _MOST_HALVINGS)
    return Aim(halvings[bins], reduced[row])


def growth_for(
    comm: MPI.Comm, indicators: FloatArray, dim: int, rate: float, reduction: float
) -> float:
    """By that model, how many times as many cells the whole way takes."""
    if reduction <= 1 or (model := _modelled(comm, indicators, dim, rate)) is None:
        return 1.0
    _, _, grown, reduced = model
    return float(np.exp(np.interp(np.log(reduction), np.log(reduced), np.log(grown))))


def _modelled(
    comm: MPI.Comm, indicators: FloatArray, dim: int, rate: float
) -> tuple[IntArray, FloatArray, FloatArray, FloatArray] | None:
    """Each cell's bin, and the halvings of a cell that is so many bins above the threshold; and for
    a threshold in each bin, the growth of the cells' number and the reduction of the sum."""
    top = parallel.largest(comm, indicators)
    if top <= 0:
        return None
    with np.errstate(divide="ignore"):
        depths = np.log2(top) - np.log2(indicators)
    bins = np.minimum(depths * _BINS_PER_HALVING + _BIN_OFFSET, _BINS).astype(int)
    counts, sums = (
        np.bincount(bins.ravel(), each, _BINS + 1) for each in (None, indicators.ravel())
    )
    counts[_BINS] -= indicators.size - indicators.shape[-1]  # a cell counts once
    counts, sums = comm.allreduce(np.array([counts, sums], float))
    needed = np.ceil(dim * np.arange(_BINS + 1) / (_BINS_PER_HALVING * (rate + dim))) / dim
    grown = _after_halving(counts, 2 ** (dim * needed)) / counts.sum()
    return bins, needed, grown, sums.sum() / _after_halving(sums, 2 ** (-rate * needed))


def _after_halving(totals: FloatArray, factors: FloatArray) -> FloatArray:
    """Row t: the sum of the bins' totals, once each child's indicator is below that of bin t.

    A bin that lies so many above that changes by that one of the `factors`.
    """
    untouched = np.cumsum(totals[::-1])[::-1][1:]
    return np.convolve(totals, factors[1:])[:_BINS] + untouched
