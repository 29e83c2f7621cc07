"""Refining a first mesh until its quadrature points see every narrow peak of the data."""

from collections.abc import Iterable

import numpy as np

from goalfem import parallel
from goalfem.errors import format_point
from goalfem.formulas.features import peaks
from goalfem.formulas.level_sets import LevelSetFunction
from goalfem.meshes.core import simplices
from goalfem.meshes.core.cell_data import NothingToTransfer
from goalfem.meshes.domain import Domain
from goalfem.meshes.fitting.subsimplices import (
    Subsimplices,
    facets_as_subsimplices,
    owned_cells_of,
)
from goalfem.meshes.partition.distribution import with_ghosts
from goalfem.meshes.refinement.layered import refine_layered
from goalfem.meshes.refinement.refine import can_split, refine
from goalfem.typing import BoolArray, Expr, FloatArray

MORE_CELLS = 60_000

NEGLIGIBLE = 1e-9  # as a share of a peak's height
_FLANK = 1e-2  # likewise: below this a cell holds only a tail of the peak
_SEEN, SEEN_IN_TAIL = 1 / 4, 1 / 30  # the share of its highest value that a cell must sample
_SEARCH_WIDTH = 20_000
_SHARPEST = 1e-10  # a peak still rising at this share of a cell's size is a singularity


def expose_peaks(
    domain: Domain, expressions: Iterable[Expr], on_facets: Iterable[Expr] = ()
) -> tuple[Domain, str]:
    """The domain, refined where a peak, front or layer falls between quadrature points.

    The domain must fit their jumps. Expressions `on_facets` count only on labelled facets.
    Singularities are left to the adaptive loop. The text is empty, or says that too many cells
    would be needed.
    """
    in_cells, on_facets = peaks(expressions), peaks(on_facets) if domain.dim > 1 else []
    if not in_cells and not on_facets:
        return domain, ""
    first = modest = domain
    while True:
        cells = owned_cells_of(domain)
        facets = facets_as_subsimplices(cells, domain.labelled_facets)
        unresolved = np.zeros(domain.owned, dtype=bool)
        for subsimplices, functions in ((cells, in_cells), (facets, on_facets)):
            for peak in functions:
                function = LevelSetFunction(peak, domain.dim, False)
                unresolved[subsimplices.cells[_is_unresolved(function, subsimplices, domain)]] = (
                    True
                )
        if not (count := parallel.total(domain.comm, unresolved)):
            return with_ghosts(domain, first.has_ghosts), ""
        added = domain.cell_count + (2**domain.dim - 1) * count - 2 * first.cell_count
        if added > MORE_CELLS or not parallel.anywhere(
            domain.comm, can_split(cells.corners[unresolved])
        ):
            return with_ghosts(modest, first.has_ghosts), _doubt(domain, cells.centres[unresolved])
        if (layering := domain.data.layering) is None:
            domain = refine(domain, unresolved)
        else:
            domain = refine_layered(domain, NothingToTransfer(), layering.cuts, unresolved * 1.0)[0]
        if domain.cell_count < first.cell_count + MORE_CELLS / 10:
            modest = domain


def _doubt(domain: Domain, places: FloatArray) -> str:
    lowest = domain.comm.allreduce(sorted(places.tolist())[:1])
    return (
        f"The data have a peak, front or layer near {format_point(min(lowest))} "
        "that is too narrow for the "
        "first mesh to see. Start from a mesh that resolves it, such as a layer-adapted grid."
    )


def _is_unresolved(peak: LevelSetFunction, subsimplices: Subsimplices, domain: Domain) -> BoolArray:
    """Whether the peak rises in each simplex far above what its inner points show."""
    seen = _heights(
        peak,
        subsimplices,
        subsimplices.centres,
        simplices.interior_samples(subsimplices.size - 1, 6),
    )
    top = parallel.largest(domain.comm, seen[np.isfinite(seen)])
    highest = _highest(peak, subsimplices, np.maximum(seen / _SEEN, NEGLIGIBLE * top))
    top = max(top, parallel.largest(domain.comm, highest))
    share = np.where(highest > _FLANK * top, _SEEN, SEEN_IN_TAIL)
    return (share * highest > seen) & (highest > NEGLIGIBLE * top)


def _highest(peak: LevelSetFunction, subsimplices: Subsimplices, floors: FloatArray) -> FloatArray:
    """A value near the highest in each simplex, by branch and bound; 0 where that is below the
    simplex's floor, or infinite."""
    best, finest = np.zeros(len(subsimplices)), _SHARPEST * subsimplices.diameters
    finest = np.maximum(finest, 1e-13 * np.abs(subsimplices.corners).max(axis=(1, 2)))
    weights = np.vstack(
        [np.eye(subsimplices.size), np.full(subsimplices.size, 1 / subsimplices.size)]
    )
    origins, anchors, width = np.arange(len(subsimplices)), subsimplices.centres, _SEARCH_WIDTH
    while len(subsimplices):
        ceilings = peak.bounds(*subsimplices.boxes, anchors[origins])[1]
        is_open = ceilings > np.maximum(floors, 1.5 * best)[origins]
        subsimplices, origins, ceilings = subsimplices[is_open], origins[is_open], ceilings[is_open]
        heights = _heights(peak, subsimplices, anchors[origins], weights)
        np.maximum.at(best, origins, heights)
        # A corner on a singularity has a value that only round-off keeps finite.
        inwards = np.minimum(finest[origins] / subsimplices.diameters, 1)[:, None, None]
        beside = _heights(
            peak, subsimplices, anchors[origins], weights + inwards * (weights[-1] - weights)
        )
        best[origins[heights > 3 * beside]] = np.inf
        is_small = subsimplices.diameters < finest[origins]
        best[origins[is_small & (ceilings > 1e3 * heights)]] = np.inf
        rows = np.flatnonzero(~is_small)
        if len(rows) > width:
            # Each of the first simplices keeps an equal number of its most promising parts.
            rows = rows[np.lexsort((-heights[rows], -ceilings[rows], origins[rows]))]
            places = np.arange(len(rows)) - np.searchsorted(origins[rows], origins[rows])
            rows = rows[places < max(4, width // int(np.count_nonzero(places == 0)))]
            width //= 2
        subsimplices, origins = subsimplices[rows].halves(), np.tile(origins[rows], 2)
    return np.where((best > floors) & np.isfinite(best), best, 0.0)


def _heights(
    peak: LevelSetFunction, subsimplices: Subsimplices, anchors: FloatArray, weights: FloatArray
) -> FloatArray:
    """The highest value at these barycentric points of each simplex."""
    return np.fmax(peak.values(subsimplices.place(weights), anchors), 0).max(axis=1)
