"""Whether a goal looks into a layer that the equation admits, and that its cells cannot carry.

The symbol gives the width. A layer exp(-k s), at the depth s below a facet with the normal n, has::

    reaction + (convection . n) k - diffusion k^2 + bending k^4 = 0

If its condition is imposed weakly, a much wider cell hardly feels it, at any degree. Then a
derivative inside the layer is wrong by any factor, while the residual is small. A layer along the
streamlines has k^2 = |convection| / (diffusion L) after the length L, and a much wider cell cannot
tell on which side of it a point lies.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from goalfem import parallel
from goalfem.adaptivity.estimators.partition_of_unity import PartitionOfUnity
from goalfem.adaptivity.goals.assembled import AssembledGoal
from goalfem.formulas.features import level_sets
from goalfem.formulas.intervals import bounds
from goalfem.meshes.core import simplices
from goalfem.meshes.core.geometry_map import BULGE
from goalfem.meshes.core.layering import Towards
from goalfem.meshes.domain import Domain
from goalfem.meshes.queries.facets import heights_and_normals
from goalfem.meshes.queries.macro_mesh import MacroMesh
from goalfem.solvers.discrete.system import System
from goalfem.solvers.forms.compilation import CellSymbols, has_derivatives
from goalfem.solvers.forms.contents import covered, data_of
from goalfem.solvers.forms.symbol import Symbol
from goalfem.typing import BoolArray, FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Layers:
    """How many widths of a layer each owned cell spans; 0 where no goal looks into one."""

    at_points: FloatArray
    """Of a boundary layer, beside a point at which a goal takes a derivative."""
    along_facets: FloatArray
    """Likewise where a goal integrates second derivatives, and a condition is weak."""
    at_breaks: FloatArray
    """Of an interior layer, where a goal's point lies beside a jump or kink of the data."""
    felt: FloatArray
    """Of a layer that the cells feel, but may misjudge: at a goal's point, or under its flux."""


class _Places(NamedTuple):
    """Flags (owned cell, its facet) for where the goals look."""

    values: BoolArray
    """At points."""
    slopes: BoolArray
    """Likewise."""
    fluxes: BoolArray
    curvatures: BoolArray


def layers_of(
    system: System, symbols: CellSymbols, goals: Iterable[AssembledGoal], hats: PartitionOfUnity
) -> Layers | None:
    """None if the forms rule them out. It is collective."""
    domain, goals = system.domain, [each for each in goals if _can_look(each, system)]
    if not goals or not symbols.has_length_scale(of_layers=True):
        return None
    symbol, places, outer = symbols.means, _places(goals, system), domain.boundary().pairs
    spans, (cells, facets) = _boundary_spans(symbol, domain, outer), outer.T

    def at_boundary(flags: BoolArray) -> FloatArray:
        found = np.zeros(domain.owned)
        np.maximum.at(found, cells, spans * flags[cells, facets])
        return found

    def beside(flags: BoolArray) -> BoolArray:
        return _at_corners(flags, hats)[:, simplices.facet_corners(domain.dim)].any(axis=2)

    weak = covered(system.form.integrals_by_type("exterior_facet"), domain)
    felt = (
        at_boundary(places.fluxes | beside(places.values)),
        _interior_spans(symbol, domain, places.values, along_flow=False),
        _interior_spans(symbol, domain, places.slopes, along_flow=True),
    )
    return Layers(
        at_boundary(beside(places.slopes)),
        at_boundary(weak & places.curvatures),
        _spans_at_breaks(system, symbol, places, hats),
        np.max(felt, 0),
    )


def _can_look(goal: AssembledGoal, system: System) -> bool:
    """A layer's share of any other goal shrinks with its width."""
    if goal.terms.points or goal.terms.through is not None:
        return True
    order = 1 if goal.form.integrals_by_type("exterior_facet") else 2
    return has_derivatives(goal.form, system.u, order)


def _places(goals: Iterable[AssembledGoal], system: System) -> _Places:
    domain = system.domain
    values, slopes, fluxes, curvatures = (covered((), domain) for _ in _Places._fields)
    for each in goals:
        terms, form = each.terms, each.form
        inside = covered(form.integrals(), domain)
        if terms.through is not None:  # it is taken from the residual, and not from derivatives
            fluxes[*terms.through.pairs.T] = True
        elif terms.points:
            values |= inside
            slopes |= inside & has_derivatives(form, system.u, 1)
        else:
            fluxes |= inside
            curvatures |= inside & has_derivatives(form, system.u, 2)
    return _Places(values, slopes, fluxes, curvatures)


def boundary_rates(symbol: Symbol[FloatArray], normals: FloatArray) -> FloatArray:
    """The largest k of any component, for a symbol (facet, component, axis) and outward normals."""
    c, a, d = (np.einsum("fcx,fx->fc", symbol[term], normals**2) for term in (0, 2, 3))
    b = np.einsum("fcx,fx->fc", symbol.convection, normals)
    with np.errstate(all="ignore"):
        second = b / (2 * a) + np.sqrt((b / (2 * a)) ** 2 + c / a)
        fourth = np.fmax(np.sqrt(a / d), (c / d) ** 0.25)
    return np.nan_to_num(np.where(d != 0, fourth, second), posinf=0).max(axis=1, initial=0)


def _boundary_spans(symbol: Symbol[FloatArray], domain: Domain, pairs: IntArray) -> FloatArray:
    heights, normals = heights_and_normals(domain, pairs)
    return heights * boundary_rates(Symbol(*(each[pairs[:, 0]] for each in symbol)), normals)


def _interior_spans(
    symbol: Symbol[FloatArray], domain: Domain, flags: BoolArray, along_flow: bool
) -> FloatArray:
    """The dual of a slope at a point has a layer `along_flow` too, which upwinding distorts."""
    cells = np.flatnonzero(flags.any(axis=1))
    c, b, a = (each[cells] for each in symbol[:3])
    with np.errstate(all="ignore"):
        along = np.linalg.norm(b, axis=2, keepdims=True) / abs(a)
        squares = along**2 if along_flow else along / domain.extent.max() * (domain.dim > 1)
        rates = np.nan_to_num(np.sqrt(np.maximum(c / a, 0) + squares), posinf=0)
    return _spans(domain, cells, rates)


def _spans(domain: Domain, cells: IntArray, rates: FloatArray) -> FloatArray:
    """For each owned cell, from the rates (cell, component, axis) of these ones."""
    extents, spans = np.ptp(domain.corners_of(cells), axis=1), np.zeros(domain.owned)
    spans[cells] = (rates * extents[:, None]).max(axis=(1, 2), initial=0)
    return spans


def _spans_at_breaks(
    system: System, symbol: Symbol[FloatArray], places: _Places, hats: PartitionOfUnity
) -> FloatArray:
    """The layer lies on both sides. One of bending counts only for slopes. It is collective."""
    domain = system.domain
    values, slopes = (_at_corners(flags, hats).any(axis=1) for flags in places[:2])
    cells = np.flatnonzero(values)
    c, a, d = (symbol[term][cells] for term in (0, 2, 3))
    with np.errstate(all="ignore"):
        bending = np.fmax(a / d, np.sqrt(c / d)) * slopes[cells, None, None]
        rates = np.nan_to_num(np.sqrt(np.where(d != 0, bending, c / a)), posinf=0)
    if not parallel.largest(domain.comm, spans := _spans(domain, cells, rates)) > 1:
        return spans
    is_beside = hats.differ(domain.data.region[: domain.owned])[domain.vertices[cells]].any(axis=1)
    corners = domain.corners_of(cells)
    room = BULGE * np.ptp(corners, axis=1).max(axis=1, keepdims=True, initial=0)
    for level_set in level_sets(data_of([system.form])[0]):
        low, high = bounds(level_set, corners.min(axis=1) - room, corners.max(axis=1) + room)
        is_beside |= (low <= 0) & (high >= 0)
    spans[cells] *= is_beside
    if (layering := domain.data.layering) is not None:  # there the layer has cells of its own
        macro, distances = MacroMesh(domain), layering.distances[: domain.owned, :, Towards.WALLS]
        depths = -macro.largest(-distances.max(axis=1))[macro.parents[cells]]
        is_cut = depths > 0
        spans[cells[is_cut]] = np.minimum(spans[cells], depths * rates.max(axis=(1, 2)))[is_cut]
    return spans


def _at_corners(flags: BoolArray, hats: PartitionOfUnity) -> BoolArray:
    """Flags (owned cell, its corner) for the corners of flagged cells. It is collective."""
    return (hats.from_cells(flags.any(axis=1) * 1.0) > 0)[hats.domain.vertices[: hats.domain.owned]]
