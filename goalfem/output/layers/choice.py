"""The place on a wall or a front where a layer matters most to the goal."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from goalfem import parallel
from goalfem.meshes.core import simplices
from goalfem.meshes.core.layering import Layering, Towards, nearest_cut
from goalfem.meshes.queries.macro_mesh import MacroMesh
from goalfem.output.layers.sampling import Sampler
from goalfem.typing import FloatArray, IntArray

_THIN = 0.1  # of its length; a thicker cell can be seen in the picture of the whole mesh
_FLOOR = 1e-6  # of a field's largest change, so that where one field is flat the other decides
_TIE = 0.99  # scores this close are equal, so that round-off and the ranks do not pick the place
_REACH = 4.0  # times the last cut: how far a layer is followed
# Off the facet's middle, where a symmetric mesh has vertices in line.
_IN_FACET = {2: np.array([0.47, 0.53]), 3: np.array([0.29, 0.34, 0.37])}


@dataclass(frozen=True)
class Spot:
    """A point on a facet in a wall or a front, in the straight mesh."""

    point: FloatArray
    frame: FloatArray
    """Unit rows: along the layer, across it, and in 3D normal to the plane of these two."""
    length: float
    """Of the facet."""
    reach: float
    """The distance within which the layer has surely ended."""
    label: int
    """The facet's, or 0 if it lies in no boundary or interface."""
    position: FloatArray
    """Where the point truly lies."""
    bending: FloatArray
    """The derivative there of the map to the true shape."""

    @property
    def normal(self) -> FloatArray:
        """The true one."""
        normal = np.linalg.solve(self.bending.T, self.frame[1])
        return normal / np.linalg.norm(normal)


def chosen_spot(sampler: Sampler, layering: Layering, names: Sequence[str]) -> Spot | None:
    """Where the product of these fields' changes across thin cells, times the area, is largest.

    For u and the dual that is the layer's share of the goal. The indicators would not do: the
    marking evens them out, and leaves the largest in corners. It is collective.
    """
    domain, macro = sampler.domain, MacroMesh(sampler.domain)
    thin = {each: _thin(sampler, layering, each) for each in (Towards.WALLS, Towards.FRONTS)}
    if not parallel.anywhere(domain.comm, any(len(cells) for cells, _ in thin.values())):
        return None
    areas = macro.diameters ** (domain.dim - 1)
    is_cut = [np.isin(np.arange(len(macro)), macro.parents[cells]) for cells, _ in thin.values()]
    scores = np.array(is_cut) * areas
    for name in names:
        changes = np.array([_changes(sampler, macro, name, *each) for each in thin.values()])
        changes = np.nan_to_num(changes / areas, posinf=0)
        scores *= _FLOOR + changes / (parallel.largest(domain.comm, changes) or 1.0)
    kinds, tied = np.nonzero(scores >= _TIE * parallel.largest(domain.comm, scores))
    offer = None
    if len(tied):
        places = np.column_stack([kinds, macro.corners[tied].mean(axis=1)])
        first = np.lexsort(places.T[::-1])[0]
        towards = list(thin)[kinds[first]]
        cells = thin[towards][0]
        cells = cells[macro.parents[cells] == tied[first]]
        offer = places[first].tolist(), _spot_among(sampler, layering, towards, cells)
    return min(filter(None, domain.comm.allgather(offer)), key=lambda each: each[0])[1]


def _thin(sampler: Sampler, layering: Layering, towards: Towards) -> tuple[IntArray, FloatArray]:
    """The owned cells that were cut thin, and how each corner enters a derivative across them."""
    domain, levels = sampler.domain, layering.cuts.levels[towards]
    distances = layering.distances[: domain.owned, :, towards]
    cells = np.flatnonzero(np.ptp(nearest_cut(levels, distances), axis=1) > 0)
    corners, distances = domain.corners_of(cells), distances[cells]
    inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    hats = np.concatenate([-inverses.sum(axis=2, keepdims=True), inverses], axis=2)
    slopes = np.einsum("cxk,ck->cx", hats, distances)
    steepness = np.linalg.norm(slopes, axis=1)
    is_thin = np.ptp(distances, axis=1) < _THIN * steepness * simplices.diameters(corners)
    return cells[is_thin], np.einsum("cx,cxk->ck", slopes / steepness[:, None], hats)[is_thin]


def _changes(
    sampler: Sampler, macro: MacroMesh, name: str, cells: IntArray, across: FloatArray
) -> FloatArray:
    """The integral over each macro cell's thin cells of the size of the derivative across them."""
    at_corners = sampler.values(name, cells, np.eye(across.shape[1]))
    slopes = np.linalg.norm(np.einsum("ck,ckv->cv", across, at_corners), axis=1)
    return np.bincount(macro.parents[cells], slopes * sampler.domain.volumes[cells], len(macro))


def _spot_among(sampler: Sampler, layering: Layering, towards: Towards, cells: IntArray) -> Spot:
    """On the largest labelled facet under these cells, or else on the one nearest the front."""
    domain, dim = sampler.domain, sampler.domain.dim
    corners = domain.corners_of(cells)
    in_facets = simplices.facet_corners(dim)
    heights = simplices.heights(corners)
    # Only a cell's largest facets lie along the layer.
    heights = np.where(heights < 2 * heights.min(axis=1, keepdims=True), heights, np.inf)
    areas = domain.volumes[cells, None] / heights[:, simplices.opposite_corners(dim)]
    labels = np.abs(domain.data.facets[cells]) * (areas > 0)
    distances = layering.distances[cells][:, in_facets, towards].sum(axis=2)
    merit = np.where(labels > 0, areas, 0)
    if towards == Towards.FRONTS or not merit.any():
        merit = np.where(areas > 0, -distances, -np.inf)
    row, facet = np.unravel_index(merit.argmax(), merit.shape)

    own = in_facets[facet][np.lexsort(corners[row, in_facets[facet]].T)]
    weights = _IN_FACET[dim][None] @ np.eye(dim + 1)[own]
    point, normal = weights[0] @ corners[row], simplices.normals(corners[row, own][None])[0]
    label = int(labels[row, facet])
    if label and domain.parts.facet_is_outer[label]:
        inside = corners[row, simplices.opposite_corners(dim)[facet]]
        normal = normal * np.sign(normal @ (inside - point))
    else:
        normal = normal * np.sign(normal[np.abs(normal).argmax()])
    return Spot(
        point,
        _frame(normal),
        float(simplices.diameters(corners[row, own][None])[0]),
        _REACH * layering.cuts.levels[towards][-1],
        label,
        sampler.positions(cells[[row]], weights)[0, 0],
        sampler.bending(cells[row], weights)[0],
    )


def _frame(normal: FloatArray) -> FloatArray:
    """In 3D the plane is as nearly that of two axes as the normal allows."""
    if len(normal) == 2:
        return np.array([[normal[1], -normal[0]], normal])
    along = np.cross(normal, np.eye(3)[2 - np.abs(normal[::-1]).round(6).argmin()])
    along /= np.linalg.norm(along)
    return np.array([along, normal, np.cross(along, normal)])
