"""Fitting a first mesh to the jumps and kinks of the data, so that none cuts through a cell."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from goalfem import parallel
from goalfem.errors import format_point
from goalfem.formulas.features import guarded_level_sets, singular_bases
from goalfem.formulas.level_sets import LevelSetFunction
from goalfem.formulas.ufl_guard import ufl_guard
from goalfem.meshes.core import simplices
from goalfem.meshes.core.arrays import MeshArrays
from goalfem.meshes.core.geometry_map import BULGE
from goalfem.meshes.domain import Domain
from goalfem.meshes.fitting.constrained_facets import (
    ConstrainedFacets,
    with_constrained_facets,
    without_constrained_facets,
)
from goalfem.meshes.fitting.cutting import Cutter
from goalfem.meshes.fitting.short_features import graded_to_features, has_needles, is_beside_vertex
from goalfem.meshes.fitting.singular_points import singular_points, vertices_at, with_vertex
from goalfem.meshes.partition.distribution import distribute, gather, with_ghosts
from goalfem.meshes.refinement.edge_splitting import split_longest_edges
from goalfem.typing import BoolArray, Expr, FloatArray, IntArray

_MOST_PLANES = {1: 2000, 2: 200, 3: 50}  # for one level-set function
_MORE_CELLS = {1: 20_000, 2: 40_000, 3: 80_000}
_ATTEMPTS = {1: 1, 2: 12, 3: 4}
_TURN = 0.5  # the angle by which a level set may turn within a cell before it is cut
_NOTICEABLE = 1e-10  # the share of the domain in cut cells; a tangent circle leaves less
_FINEST = 1e-9  # the smallest cell to refine, as a share of the domain's extent


@ufl_guard()
def fit(
    domain: Domain,
    expressions: Iterable[Expr],
    on_facets: Iterable[Expr] = (),
    slide: bool = True,
    grade: bool = False,
    probes: Sequence[FloatArray] = (),
) -> Domain:
    """The domain with cells split, moved and curved so that the expressions are smooth in each.

    Their singular points become vertices.
    Those `on_facets` need be smooth only on the labelled facets. Without `slide`, no vertex of a
    labelled facet moves. What cannot be fitted stays cut, with a notice: see `cut_cells`.
    With `grade`, cells shrink towards the corners of short features, and towards corners that
    lie close beside the `probes`.
    """
    expressions, on_facets = list(expressions), list(on_facets)
    cutters = _cutters(domain.dim, expressions, on_facets)
    bases = [(LevelSetFunction(base, domain.dim), False) for base in singular_bases(expressions)]
    bases += [(LevelSetFunction(base, domain.dim), True) for base in singular_bases(on_facets)]
    cutters += [Cutter(base, False) for base, is_outer in bases if base.is_affine and not is_outer]
    own = _own_cells(domain)
    is_unfit = _cut_cells(own, cutters, 1).any() or any(
        not len(vertices_at(own, point)) for point in _points(own, bases)
    )
    is_unfit = parallel.anywhere(domain.comm, bool(is_unfit))
    grade = grade and domain.dim > 1
    may_be_short = grade and (has_needles(own) or is_beside_vertex(own, probes))
    if not is_unfit and not parallel.anywhere(domain.comm, may_be_short):
        return domain
    whole, notices = gather(domain), list(domain.notices)

    def make() -> MeshArrays:
        assert whole is not None
        points = _points(whole, bases)
        mesh = _fitted(whole, cutters, points, slide)
        if grade and (graded := graded_to_features(whole, mesh, cutters, probes)) is not whole:
            mesh = _fitted(graded, cutters, points, slide)
        mesh = without_constrained_facets(mesh)
        left = _cut_cells(mesh, cutters)
        if _volume(mesh, left) > _NOTICEABLE * _volume(mesh, np.ones_like(left)):
            notices.append(
                f"The mesh could not be fitted to a jump or kink of the data in {left.sum()} of "
                "its cells, such as the one at "
                f"{format_point(mesh.corners[left][0].mean(axis=0))}. "
                "Convergence may be slow there."
            )
        return mesh

    fitted = with_ghosts(distribute(make, domain.comm), domain.has_ghosts)
    return replace(fitted, order=domain.order, notices=domain.comm.bcast(tuple(notices)))


def cut_cells(
    domain: Domain, expressions: Iterable[Expr], on_facets: Iterable[Expr] = ()
) -> BoolArray:
    """For each owned cell, whether an expression jumps or kinks in it. Ranks may call it alone."""
    return _cut_cells(_own_cells(domain), _cutters(domain.dim, expressions, on_facets))


def _cutters(dim: int, expressions: Iterable[Expr], on_facets: Iterable[Expr]) -> list[Cutter]:
    return [
        Cutter(LevelSetFunction(function, dim), is_outer, guards)
        for listed, is_outer in ((expressions, False), (on_facets if dim > 1 else (), True))
        for function, guards in guarded_level_sets(listed)
    ]


def _own_cells(domain: Domain) -> MeshArrays:
    geometry, owned = domain.straight.geometry, domain.owned
    data = domain.data.mapped(lambda rows: rows[:owned])
    points, cells = geometry.x[:, : domain.dim], geometry.dofmaps[0][:owned]
    return MeshArrays(points, cells, data, domain.parts, domain.geometry_map)


def _cut_cells(mesh: MeshArrays, cutters: list[Cutter], enough: float = np.inf) -> BoolArray:
    cut = np.zeros(len(mesh.cells), dtype=bool)
    for cutter in cutters:
        if cut.sum() < enough and len(cut):
            cut |= cutter.cut_cells(mesh)
    return cut


def _points(mesh: MeshArrays, bases: list[tuple[LevelSetFunction, bool]]) -> list[FloatArray]:
    return [point for base in bases if len(mesh.cells) for point in singular_points(mesh, *base)]


def _pinned(
    mesh: MeshArrays, slide: bool, vertices: list[int], facet_cutters: list[Cutter]
) -> BoolArray:
    """The vertices that must not move, beyond what the constrained facets demand."""
    pinned = np.full(len(mesh.points), bool(mesh.data.fields))
    pinned[vertices] = True
    if not slide:
        pinned[ConstrainedFacets(without_constrained_facets(mesh)).vertices] = True
    for earlier in facet_cutters:
        pinned |= earlier.vertices_on_level_set(mesh)
    return pinned


def _fitted(
    mesh: MeshArrays, cutters: list[Cutter], points: list[FloatArray], slide: bool
) -> MeshArrays:
    """It has the labels of its constrained facets still."""
    limit = 3 * len(mesh.cells) + _MORE_CELLS[mesh.dim]
    if mesh.data.fields:
        mesh = with_constrained_facets(mesh, np.ones(mesh.cells.shape, dtype=bool))
    singular: list[int] = []
    for point in points:
        mesh = with_vertex(
            mesh, point, partial(_pinned, slide=slide, vertices=singular, facet_cutters=[])
        )
        singular += vertices_at(mesh, point).tolist()
    # Planes go first, while all vertices are still free to make room for them.
    cutters = sorted(
        _as_planes(mesh, cutters),
        key=lambda cutter: (cutter.on_facets, not cutter.level_set.is_affine),
    )

    def along(cutter: Cutter, mesh: MeshArrays, earlier: list[Cutter]) -> MeshArrays:
        if len(mesh.cells) < limit and (cut := cutter.cut_cells(mesh)).any():
            facet_cutters = [each for each in earlier if each.on_facets]
            pinned = partial(_pinned, slide=slide, vertices=singular, facet_cutters=facet_cutters)
            mesh = _LevelSetFit(cutter, pinned, limit).best(mesh, cut)
        return cutter.constrained(mesh)

    for done, cutter in enumerate(cutters):
        mesh = along(cutter, mesh, cutters[:done])
    # A vertex that has moved since may have brought its cells within reach of a guard.
    for cutter in cutters:
        mesh = along(cutter, mesh, cutters) if cutter.guards else mesh
    return mesh


def _as_planes(mesh: MeshArrays, cutters: list[Cutter]) -> Iterator[Cutter]:
    """The cutters, with a plane for each root in place of a function of one coordinate."""
    lower, upper = mesh.points.min(axis=0), mesh.points.max(axis=0)
    room = (upper - lower) * (BULGE if len(mesh.geometry_map) else 0)
    breaks: dict[tuple[int, bool], FloatArray] = {}
    for cutter in cutters:
        if len(cutter.level_set.axes) != 1:
            yield cutter
            continue
        (axis,) = cutter.level_set.axes
        ends = np.array([lower[axis] - room[axis], upper[axis] + room[axis]])
        known = breaks.get((axis, cutter.on_facets), ends)
        roots = np.setdiff1d(cutter.level_set.roots(known), ends)
        if len(roots) <= _MOST_PLANES[mesh.dim]:
            breaks[axis, cutter.on_facets] = np.union1d(known, roots)
            # Taking them by halves keeps the cuts from fanning out.
            numbers = np.arange(1, len(roots) + 1)
            for root in roots[np.argsort(-(numbers & -numbers), kind="stable")]:
                yield replace(cutter, level_set=LevelSetFunction.plane(mesh.dim, axis, float(root)))


class _LevelSetFit:
    """Cuts along one level set, and tries again on a mesh that is finer where that went badly."""

    def __init__(self, cutter: Cutter, pinned: Callable, limit: int) -> None:
        self._cutter, self._pinned, self._limit = cutter, pinned, limit

    def best(self, mesh: MeshArrays, cut: BoolArray) -> MeshArrays:
        best, least = mesh, (_volume(mesh, cut), np.inf)
        for attempt in range(_ATTEMPTS[mesh.dim]):
            result, parents, rough = self._cutter.cut(mesh, self._pinned(mesh))
            left = self._cutter.cut_cells(result)
            fault = _volume(result, left), result.geometry_map.deviation
            if fault[0] < least[0] / 2 or (fault[0] == 0 and fault[1] < least[1] / 2):
                best, least = result, fault
            trouble = np.zeros(len(mesh.cells), dtype=bool)
            trouble[parents[left | rough]] = True
            if not trouble.any() and (attempt or not self._is_sliced(mesh, result, parents)):
                return result
            finer = self._resolved(mesh, cut | trouble) if attempt == 0 else mesh
            if finer is mesh:
                finer = _halved(mesh, trouble)
            if finer is mesh or 2 * len(finer.cells) > self._limit:
                break
            mesh = finer
        return best

    def _is_sliced(self, mesh: MeshArrays, result: MeshArrays, parents: IntArray) -> np.bool:
        """Whether cutting cells that were too large for the level set has left slivers."""
        volumes = simplices.signed_volumes(result.corners)
        is_thin = abs(volumes) < 1e-3 * abs(simplices.signed_volumes(mesh.corners))[parents]
        return is_thin.any() and self._cutter.unresolved_cells(mesh, _TURN)[parents[is_thin]].any()

    def _resolved(self, mesh: MeshArrays, among: BoolArray) -> MeshArrays:
        """The mesh refined until the level set is nearly flat in each of these cells' children."""
        while 2 * len(mesh.cells) <= self._limit:
            marked = among & self._cutter.unresolved_cells(mesh, _TURN) & _is_large(mesh)
            if not marked.any():
                break
            mesh, parents = split_longest_edges(mesh, marked)
            among = among[parents]
        return mesh


def _halved(mesh: MeshArrays, marked: BoolArray) -> MeshArrays:
    for _ in range(mesh.dim):
        if (marked := marked & _is_large(mesh)).any():
            mesh, parents = split_longest_edges(mesh, marked)
            marked = marked[parents]
    return mesh


def _is_large(mesh: MeshArrays) -> BoolArray:
    least = max(_FINEST * np.ptp(mesh.points, axis=0).max(), 1e-11 * np.abs(mesh.points).max())
    return simplices.diameters(mesh.corners) > least


def _volume(mesh: MeshArrays, cells: BoolArray) -> float:
    return float(np.abs(simplices.signed_volumes(mesh.points[mesh.cells[cells]])).sum())
