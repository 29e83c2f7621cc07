"""Finding the cells that hold a point, and a function's values there."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from dolfinx import fem, geometry
from mpi4py import MPI

from goalfem import parallel
from goalfem.dolfinx_api.spaces import has_no_pullback, on_other_geometry
from goalfem.errors import InputError, format_point
from goalfem.meshes.core import simplices
from goalfem.meshes.core.arrays import FILE_PRECISION
from goalfem.meshes.core.cell_data import lagrange, lagrange_nodes
from goalfem.meshes.core.selection import padded
from goalfem.meshes.domain import Domain
from goalfem.typing import FloatArray, IntArray

_ROUND_OFF = 8 * np.finfo(float).eps
_NEWTON_STEPS = 25
_CHUNK = 20_000  # points pulled back at a time, to bound the memory


def locate(domain: Domain, point: Sequence[float] | FloatArray) -> tuple[IntArray, FloatArray]:
    """The owned cells of `domain.mesh` that hold the point, and its reference coordinates in each.

    A point that only the cells' approximate shape, or a file's precision, leaves outside belongs
    to the nearest cell. Its reference coordinates then lie slightly outside.
    """
    at = _checked(domain, np.reshape(np.asarray(point, dtype=float), (1, -1)))[0]
    slack = FILE_PRECISION * (domain.extent + np.abs(at)) + 2 * domain.geometry_map.deviation
    cells = _candidates(domain, at, slack)
    if _is_thin_and_curved(domain):
        found = _PullBack(domain.corners_of(cells), _straightened(domain, cells, at))
    else:
        found = _PullBack(_nodes(domain, cells), at)
    if parallel.anywhere(domain.comm, found.inside):
        return cells[found.inside], found.reference[found.inside]

    gaps, nearest = found.nearest(slack)
    true_gaps = gaps
    if len(domain.geometry_map) and not _is_thin_and_curved(domain):
        straight = lagrange_nodes(domain.dim, domain.geometry_map.degree) @ domain.corners[cells]
        true_nodes = domain.geometry_map.place(domain.data.curved_cell[cells], straight)
        true_gaps = np.minimum(gaps, _PullBack(true_nodes, at).nearest(slack)[0])
    gaps = np.where(true_gaps <= 1, gaps, np.inf)
    least = domain.comm.allreduce(gaps.min(initial=np.inf), op=MPI.MIN)
    if least == np.inf:
        raise InputError(f"the point {format_point(at, digits=15)} lies outside the mesh.")
    chosen = gaps <= least * (1 + 1e-9)
    # A cell that is tiny beside the gap cannot be extrapolated from.
    far = (gaps <= 1) & (found.weights.min(axis=1) < -0.1)
    return cells[chosen], np.where(far[:, None], nearest, found.reference)[chosen]


def values_at(function: fem.Function, domain: Domain, points: Sequence | np.ndarray) -> FloatArray:
    """The values of a DOLFINx function at points.

    Where the function jumps, the value is the mean over the cells that meet there. A point counts
    as inside if only the cells' approximate shape, or a mesh file's precision, leaves it outside.

    Args:
        function: A function on `domain.mesh`, such as `result.u`.
        domain: Its domain, such as `result.domain`.
        points: A row of `domain.dim` coordinates for each point, or those rows as one flat list.

    Returns:
        An array with a row for each point, and the function's shape as its further axes.

    Raises:
        InputError: If a point lies outside the mesh, is not finite, or is a row of the wrong
            length.

    Parallel:
        Collective. Every rank gives all the points, and gets all the values.
    """
    rows = np.asarray(points, dtype=float)
    rows = _checked(domain, rows.reshape(-1, domain.dim if rows.ndim < 2 else rows.shape[-1]))
    owned = np.arange(domain.owned, dtype=np.int32)
    tree = geometry.bb_tree(domain.mesh, domain.dim, padding=0.0, entities=owned)
    sums = np.zeros((len(rows), 1 + int(np.prod(function.ufl_shape))))

    is_straightened = _is_thin_and_curved(domain) and has_no_pullback(function)
    shape = domain.with_order(1) if is_straightened else domain
    function = on_other_geometry(function, domain.straight) if is_straightened else function

    def add(which: IntArray, cells: IntArray, at: FloatArray) -> None:
        if len(cells):
            values = function.eval(padded(at).T, cells).reshape(len(cells), -1)
            np.add.at(sums, which, np.column_stack([np.ones(len(cells)), values]))

    for first in range(0, len(rows) if domain.owned else 0, _CHUNK):
        boxes = geometry.compute_collisions_points(tree, padded(rows[first : first + _CHUNK]).T)
        which = first + np.repeat(np.arange(len(boxes.offsets) - 1), np.diff(boxes.offsets))
        at = _straightened(domain, boxes.array, rows[which]) if is_straightened else rows[which]
        inside = _PullBack(_nodes(shape, boxes.array), at).inside
        add(which[inside], boxes.array[inside], at[inside])
    for missed in np.flatnonzero(domain.comm.allreduce(sums[:, 0].copy()) == 0):
        cells, reference = locate(domain, rows[missed])
        add(np.full(len(cells), missed), cells, _push_forward(_nodes(shape, cells), reference)[0])
    domain.comm.Allreduce(MPI.IN_PLACE, sums)
    return (sums[:, 1:] / sums[:, :1]).reshape(len(rows), *function.ufl_shape)


def _checked(domain: Domain, points: FloatArray) -> FloatArray:
    if len(points) and points.shape[1] != domain.dim:
        raise InputError(
            f"the point {format_point(points[0], digits=15)} needs {domain.dim} "
            f"coordinate{'s' * (domain.dim > 1)} on this mesh, not {points.shape[1]}."
        )
    if (odd := ~np.isfinite(points).all(axis=1)).any():
        raise InputError(
            f"the point {format_point(points[odd.argmax()], digits=15)} is not finite."
        )
    return points


def _candidates(domain: Domain, point: FloatArray, slack: FloatArray) -> IntArray:
    """The owned cells whose box, widened by the slack and by any bulge, holds the point."""
    x = domain.mesh.geometry.x
    vertices = domain.mesh.geometry.dofmaps[0][: domain.owned, : domain.dim + 1]
    # One bit for each side of the point. A cell misses it if all its vertices share a bit.
    beyond = np.zeros(len(x), dtype=np.uint8)
    for axis in range(domain.dim):
        beyond |= (x[:, axis] < point[axis] - slack[axis]).view(np.uint8) << 2 * axis
        beyond |= (x[:, axis] > point[axis] + slack[axis]).view(np.uint8) << 2 * axis + 1
    shared = beyond[vertices[:, 0]]
    for corner in range(1, domain.dim + 1):
        shared &= beyond[vertices[:, corner]]
    near = shared == 0

    curved = np.flatnonzero(domain.data.curved_cell[: domain.owned] >= 0)
    corners = x[vertices[curved].T, : domain.dim]
    low, high = corners.min(axis=0), corners.max(axis=0)
    bulge = (high - low).max(axis=1, keepdims=True) + slack
    near[curved] = ((low - bulge <= point) & (point <= high + bulge)).all(axis=1)
    return np.flatnonzero(near).astype(np.int32)


def _is_thin_and_curved(domain: Domain) -> bool:
    """Such a cell bends by many times its thickness, so Newton's method would not find its way."""
    return domain.is_curved and domain.data.layering is not None


def _straightened(domain: Domain, cells: IntArray, points: FloatArray) -> FloatArray:
    """The straight point that the true shape of each of these cells takes to its point."""
    shape, points = domain.geometry_map, np.broadcast_to(points, (len(cells), domain.dim)).copy()
    curved = np.flatnonzero(domain.data.curved_cell[cells] >= 0)
    pairs = np.column_stack([domain.data.curved_cell[cells[curved]], points[curved]])
    distinct, numbers = simplices.number_rows(pairs)
    own = distinct[:, 0].astype(int)
    nodes = lagrange_nodes(domain.dim, shape.degree) @ shape.corners[own] + shape.shifts[own]
    weights = _PullBack(nodes, distinct[:, 1:]).weights
    points[curved] = np.einsum("ck,ckx->cx", weights, shape.corners[own])[numbers]
    return points


def _nodes(domain: Domain, cells: IntArray) -> FloatArray:
    return domain.mesh.geometry.x[domain.mesh.geometry.dofmaps[0][cells], : domain.dim]


def _push_forward(nodes: FloatArray, reference: FloatArray) -> tuple[FloatArray, FloatArray]:
    """For one reference point in each cell, its position and the tangents (direction, axis)."""
    _, count, dim = nodes.shape
    degree = next(d for d in range(1, count) if len(lagrange_nodes(dim, d)) == count)
    table = lagrange(dim, degree).tabulate(1, np.ascontiguousarray(reference))[..., 0]
    mapped = table.transpose(1, 0, 2) @ (nodes - nodes[:, :1])
    return nodes[:, 0] + mapped[:, 0], mapped[:, 1:]


class _PullBack:
    """Where a point lies with respect to each of some cells, given by their nodes."""

    def __init__(self, nodes: FloatArray, points: FloatArray) -> None:
        dim = nodes.shape[2]
        size = np.abs(nodes).max(axis=1)
        # Counting from a corner keeps the digits of a tiny cell far from the origin.
        target, nodes = points - nodes[:, 0], nodes - nodes[:, :1]
        self._tangents = nodes[:, 1 : dim + 1].copy()
        inverse = np.linalg.inv(self._tangents)
        self.reference = (target[:, None] @ inverse)[:, 0]
        unsettled = np.arange(len(nodes) if nodes.shape[1] > dim + 1 else 0)
        self.reference[unsettled] = 1 / (dim + 1)
        for _ in range(_NEWTON_STEPS):
            if not len(unsettled):
                break
            at, tangents = _push_forward(nodes[unsettled], self.reference[unsettled])
            self._tangents[unsettled], inverse[unsettled] = tangents, np.linalg.pinv(tangents)
            step = ((target[unsettled] - at)[:, None] @ inverse[unsettled])[:, 0]
            # Far outside its cell a polynomial map folds, so stay near.
            moved = self.reference[unsettled] + np.clip(step, -0.5, 0.5)
            self.reference[unsettled] = np.clip(moved, -1, 2)
            unsettled = unsettled[np.abs(step).max(axis=1) > 1e-11]
        self._settled = ~np.isin(np.arange(len(nodes)), unsettled)
        self.weights = np.column_stack([1 - self.reference.sum(axis=1), self.reference])
        gradients = np.concatenate([inverse.sum(axis=2, keepdims=True), inverse], axis=2)
        noise = 1e-12 + _ROUND_OFF * (size[:, None] @ np.abs(gradients))[:, 0]
        self.inside = self._settled & (self.weights >= -noise).all(axis=1)

    def nearest(self, unit: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The distance to each cell in that unit, and the reference point that attains it."""
        count, dim = self.reference.shape
        vertices = np.eye(dim + 1)[:, 1:]
        corners = (vertices - self.reference[:, None]) @ self._tangents / unit
        gaps, nearest = np.full(count, np.inf), self.reference.copy()
        for face in (list(f) for n in range(1, dim + 2) for f in combinations(range(dim + 1), n)):
            first, spans = corners[:, face[:1]], corners[:, face[1:]] - corners[:, face[:1]]
            along = -first @ np.linalg.pinv(spans)
            weights = simplices.to_barycentric(along[:, 0])
            gap = np.linalg.norm((first + along @ spans)[:, 0], axis=1)
            better = self._settled & (weights >= 0).all(axis=1) & (gap < gaps)
            gaps[better], nearest[better] = gap[better], weights[better] @ vertices[face]
        return gaps, nearest
