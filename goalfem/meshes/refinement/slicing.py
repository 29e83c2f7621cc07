"""Cutting a distributed mesh at points on its edges, and along level sets.

Between two level sets of a linear function, a simplex leaves a convex slab. Each slab gets its
pulling triangulation: the cone from its first vertex over the facets that lack it, which are
triangulated likewise. All cells order their vertices alike, so the mesh stays conforming. On a
prism that is the staircase triangulation, whose cells all keep a short edge, and so have no angle
near 180 degrees.
"""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from goalfem import parallel
from goalfem.meshes.core import simplices
from goalfem.meshes.core.layering import nearest_cut
from goalfem.meshes.partition.local_mesh import UNSHARED, LocalMesh
from goalfem.meshes.partition.shared_parts import SharedParts
from goalfem.meshes.refinement.edge_splitting import split_cells
from goalfem.typing import FloatArray, IntArray

_BELOW, _LOWER, _UPPER, _ABOVE = range(4)  # where a corner lies, for a slab between two levels

type _Node = tuple[int, int, int]
"""A vertex of a slab: its level, 0 or 1, and the lower and upper corner that it lies between."""


@dataclass(frozen=True, eq=False)
class Sliced:
    """A mesh that was cut from another. Each cell has barycentric corners in its parent."""

    mesh: LocalMesh
    parents: IntArray
    weights: FloatArray
    values: FloatArray
    """Those (point, function) of piecewise linear functions."""

    @staticmethod
    def whole(mesh: LocalMesh) -> "Sliced":
        weights = np.tile(np.eye(mesh.dim + 1), (len(mesh.cells), 1, 1))
        return Sliced(mesh, np.arange(len(mesh.cells)), weights, np.empty((len(mesh.points), 0)))


class Edges(SharedParts):
    """Those of a mesh, each from its first point in an order that all ranks share."""

    def __init__(self, mesh: LocalMesh) -> None:
        super().__init__(mesh, simplices.subsimplices(mesh.dim, 2))
        self._mesh = mesh
        self.places = np.argsort(np.lexsort(mesh.points.T))
        """That of each point in this order."""
        turns = np.argsort(self.places[self.vertices], axis=1)
        self.ends = np.take_along_axis(self.vertices, turns, axis=1)

    def with_points(
        self, sliced: Sliced, edges: IntArray, turns: IntArray, ends: IntArray, shares: FloatArray
    ) -> tuple[FloatArray, IntArray, FloatArray]:
        """The points, their global ids and their values, with new ones at these shares of edges.

        `turns` tell the points of one edge apart. It is collective.
        """
        most = int(max(parallel.largest(self._mesh.comm, turns), 0)) + 1
        first = self.global_ids(self._mesh.unused_global_id(), most)
        global_ids = np.where(first[edges] == UNSHARED, UNSHARED, first[edges] + turns)

        def extended(known: FloatArray) -> FloatArray:
            start, end = known[ends[:, 0]], known[ends[:, 1]]
            return np.concatenate([known, start + shares[:, None] * (end - start)])

        global_ids = np.append(self._mesh.global_ids, global_ids)
        return extended(self._mesh.points), global_ids, extended(sliced.values)


def split(sliced: Sliced, edges: Edges, shares: FloatArray) -> tuple[Sliced, IntArray]:
    """With a point on each edge that has a positive share, and the edge of each new point."""
    mesh, chosen = sliced.mesh, np.flatnonzero(shares > 0)
    ends = edges.ends[chosen]
    squares = sum((axis[ends[:, 0]] - axis[ends[:, 1]]) ** 2 for axis in mesh.points.T)
    # Splitting the long edges first gives the better cells.
    chosen = chosen[np.lexsort((*edges.places[ends].T, -np.asarray(squares)))]
    ends, shares = edges.ends[chosen], shares[chosen]
    points, global_ids, values = edges.with_points(sliced, chosen, 0 * chosen, ends, shares)
    cells, parents, weights = split_cells(mesh.cells, len(mesh.points), ends, shares)
    finer = LocalMesh(mesh.comm, points, cells.astype(np.int32), global_ids)
    return Sliced(finer, sliced.parents[parents], weights @ sliced.weights[parents], values), chosen


def along_levels(sliced: Sliced, function: int, levels: FloatArray) -> Sliced:
    """Cut where that one of the functions takes these values, but not close to a vertex."""
    mesh, edges, values = sliced.mesh, Edges(sliced.mesh), sliced.values[:, function]
    heights = nearest_cut(levels, values)
    rising = np.take_along_axis(edges.ends, np.argsort(heights[edges.ends], axis=1), axis=1)
    counts = np.maximum(heights[rising[:, 1]] - heights[rising[:, 0]] - 1, 0)
    cut, turns, starts = _repeated(counts)
    low, high = rising[cut].T
    shares = (levels[heights[low] + turns] - values[low]) / (values[high] - values[low])
    points, global_ids, extended = edges.with_points(sliced, cut, turns, rising[cut], shares)

    size, order = mesh.dim + 1, np.argsort(edges.places[mesh.cells], axis=1)
    own = heights[np.take_along_axis(mesh.cells, order, axis=1)]
    lowest = own.min(axis=1)
    parents, slabs, _ = _repeated(np.maximum(own.max(axis=1) - lowest, 1))
    slabs += lowest[parents]
    kinds = np.clip(own[parents] - slabs[:, None] + _LOWER, _BELOW, _ABOVE)
    distinct, numbers = simplices.number_rows(kinds)
    patterns = [_pulled(tuple(each)) for each in distinct.tolist()]
    lengths = np.array([len(each) for each in patterns], dtype=int)
    rows, places, _ = _repeated(lengths[numbers])
    table = np.concatenate([np.empty((0, size, 3), dtype=int), *patterns])
    nodes = table[(np.cumsum(lengths) - lengths)[numbers[rows]] + places]

    parents, level = parents[rows], slabs[rows, None] + nodes[..., 0]
    lower, upper = (order[parents[:, None], nodes[..., end]] for end in (1, 2))
    cells, is_new = mesh.cells[parents[:, None], lower], lower != upper
    on_edge = edges.of_cells[parents[:, None], _edge_between(mesh.dim)[lower, upper]]
    new = (starts[on_edge] + level - heights[cells] - 1)[is_new]
    cells[is_new], along = len(mesh.points) + new, np.zeros((*cells.shape, 1))
    along[is_new, 0] = shares[new]
    start, end = (sliced.weights[parents[:, None], each] for each in (lower, upper))
    finer = LocalMesh(mesh.comm, points, cells, global_ids)
    return Sliced(finer, sliced.parents[parents], (1 - along) * start + along * end, extended)


def _repeated(counts: IntArray) -> tuple[IntArray, IntArray, IntArray]:
    """Each row's number so many times, a count through each such run, and where the runs start."""
    rows, starts = np.repeat(np.arange(len(counts)), counts), np.cumsum(counts) - counts
    return rows, np.arange(len(rows)) - starts[rows], starts


@cache
def _edge_between(dim: int) -> IntArray:
    table, (first, second) = (
        np.zeros((dim + 1, dim + 1), dtype=int),
        simplices.subsimplices(dim, 2).T,
    )
    table[first, second] = table[second, first] = np.arange(len(first))
    return table


@cache
def _pulled(kinds: tuple[int, ...]) -> IntArray:
    """The cells (cell, corner, `_Node`) of a slab, from where each corner of the simplex lies."""
    corners, nodes = range(len(kinds)), set()
    for level, on in enumerate((_LOWER, _UPPER)):
        for low, high in product(corners, corners):
            if kinds[low] < on < kinds[high] or (low == high and kinds[low] == on):
                nodes.add((level, low, high))
    borders = [frozenset(node for node in nodes if node[0] == level) for level in (0, 1)]
    borders += [frozenset(node for node in nodes if k not in node[1:]) for k in corners]

    def cells_of(face: frozenset[_Node]) -> list[list[_Node]]:
        apex, faces = min(face), {face & each for each in borders} - {face, frozenset()}
        facets = [each for each in faces if not any(each < other for other in faces)]
        far = sorted((each for each in facets if apex not in each), key=sorted)
        return [[apex, *cell] for each in far for cell in cells_of(each)] or [[apex]]

    return np.array(cells_of(frozenset(nodes)))
