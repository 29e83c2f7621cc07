"""Skeleton-based bisection, after Plaza and Carey (2000).

Where a triangle has any edge halved, its longest is halved too. A cell is bisected at its longest
halved edge, and so are its halves. The triangles that come of a face then depend on that face
alone, so the mesh stays conforming.

DOLFINx refines by the same rule, but builds a whole mesh for each halving, at many times the cost.
"""

from functools import cache, reduce
from itertools import combinations

import numpy as np

from goalfem import parallel
from goalfem.meshes.core import simplices
from goalfem.meshes.core.cell_data import ParentMap
from goalfem.meshes.dofmaps.numbering import number_sets
from goalfem.meshes.partition.local_mesh import UNSHARED, LocalMesh
from goalfem.native.loops import Loops
from goalfem.typing import FloatArray, IntArray

# Lengths are measured slightly askew, so that all ranks agree on the longer of two equal edges.
_METRIC = np.array([[1.0, 1.1e-7, 2.3e-7], [0, 1 + 7.3e-7, 3.7e-7], [0, 0, 1 + 19.1e-7]])


def bisect(local_mesh: LocalMesh, times: IntArray) -> tuple[LocalMesh, ParentMap]:
    """Bisect each cell so many times, and others as far as that keeps the cells in shape.

    The most is the dimension, which halves all of a cell's edges.
    """
    ends, of_cells = _edges(local_mesh)
    global_ids = local_mesh.global_ids[ends]
    shared = np.flatnonzero((global_ids != UNSHARED).all(axis=0))
    rendezvous = parallel.Rendezvous(local_mesh.comm, np.sort(global_ids[:, shared].T, axis=1))
    lengths = _lengths(local_mesh.points, ends)[of_cells]
    # For each cell's edges, how many of its others are longer.
    places = np.zeros(of_cells.shape, dtype=np.int8)
    for i, j in combinations(range(len(places)), 2):
        is_longer = (lengths[i] > lengths[j]) | (
            (lengths[i] == lengths[j]) & (of_cells[i] > of_cells[j])
        )
        places[j] += is_longer
        places[i] += ~is_longer

    halved = np.zeros(ends.shape[1], dtype=bool)
    shorter, longest = _face_rules(of_cells, places, local_mesh.dim)
    halved[of_cells[:, times == local_mesh.dim]] = True
    halved[of_cells[(places == 0) & (times > 0)]] = True
    halved[longest[:, times > 1]] = True
    shorter, longest = shorter.ravel(), longest.ravel()
    while True:
        while (due := halved[shorter] > halved[longest]).any():
            halved[longest[due]] = True
            shorter, longest = (each[~halved[longest]] for each in (shorter, longest))
        told = rendezvous.largest(halved[shared]) > halved[shared]
        if not parallel.anywhere(local_mesh.comm, told):
            break
        halved[shared[told]] = True

    new_ids = np.full(len(halved), UNSHARED)
    first_id = local_mesh.unused_global_id()
    new_ids[shared] = np.where(rendezvous.counts() > 1, first_id + rendezvous.numbers(), UNSHARED)
    first, second = (local_mesh.points.take(each[halved], axis=0) for each in ends)
    middles = (len(local_mesh.points) - 1 + np.cumsum(halved, dtype=np.int32))[of_cells]
    parent_map, corners = _children(np.where(halved[of_cells], places + 1, 0), local_mesh.dim)
    nodes = np.empty((len(times), local_mesh.dim + 1 + len(middles)), dtype=np.int32)
    np.concatenate([local_mesh.cells, middles.T], axis=1, out=nodes)
    cells = np.empty((len(parent_map.parents), corners.shape[1]), dtype=np.int32)
    given = nodes, nodes.shape[1], parent_map.parents, corners, parent_map.kinds
    Loops().call("pick_corners", *given, *cells.shape, cells)
    points = np.concatenate([local_mesh.points, (first + second) / 2])
    return LocalMesh(
        local_mesh.comm, points, cells, np.append(local_mesh.global_ids, new_ids[halved])
    ), parent_map


def _edges(local_mesh: LocalMesh) -> tuple[IntArray, IntArray]:
    """The vertices (end, edge) of all edges, and the numbers (local edge, cell) of the cells'."""
    ends, numbers = number_sets(
        local_mesh.comm, local_mesh.cells, simplices.subsimplices(local_mesh.dim, 2)
    )
    return ends.T.astype(int, order="C"), numbers.T.astype(int, order="C")


def _lengths(points: FloatArray, ends: IntArray) -> FloatArray:
    """Squared. No BLAS is used, whose rounding can depend on an entry's place in its array."""
    spans = (points.take(ends[0], axis=0) - points.take(ends[1], axis=0)).T
    pairs = np.argwhere(_METRIC[: len(spans), : len(spans)])
    return reduce(np.add, (_METRIC[i, j] * spans[i] * spans[j] for i, j in pairs))


def _face_rules(of_cells: IntArray, places: IntArray, dim: int) -> tuple[IntArray, IntArray]:
    """Edges (pair, cell): where a triangle has any edge halved, its longest is halved too."""
    local = simplices.subsimplices(dim, 2).tolist()
    shorter, longest = [], []
    for face in simplices.subsimplices(dim, 3).tolist():
        sides = [local.index(list(pair)) for pair in combinations(face, 2)]
        (a, b, c), top = of_cells[sides], places[sides].min(axis=0)
        is_a, is_c = places[sides[0]] == top, places[sides[2]] == top
        shorter += [np.where(is_a, b, a), np.where(is_c, b, c)]
        longest += [np.where(is_a, a, np.where(is_c, c, b))] * 2
    shape = len(shorter), of_cells.shape[1]
    return np.array(shorter, dtype=int).reshape(shape), np.array(longest, dtype=int).reshape(shape)


def _children(turns: IntArray, dim: int) -> tuple[ParentMap, IntArray]:
    """The children, and each kind's corners among the parent's corners and then the edges' middles.

    `turns` (local edge, cell) is 0 for a whole edge, and else tells when that edge is halved.
    """
    base = len(turns) + 1
    codes = sum(row * np.int32(base**edge) for edge, row in enumerate(turns))
    present = np.flatnonzero(np.bincount(codes))
    patterns = [_child_kinds(dim, code) for code in present.tolist()]
    kinds = np.array([kind for pattern in patterns for kind in pattern], dtype=np.int16)
    sizes, starts = np.zeros((2, base ** len(turns)), dtype=np.int32)
    sizes[present] = [len(pattern) for pattern in patterns]
    starts[present] = np.cumsum(sizes[present]) - sizes[present]

    sizes = sizes[codes]
    parents = np.repeat(np.arange(len(sizes)), sizes)
    places = (starts[codes] - (np.cumsum(sizes) - sizes)).take(parents)
    places += np.arange(len(parents))
    corners = np.array(list(_kinds(dim)), dtype=np.int32)
    return ParentMap(parents, kinds.take(places), _nodes(dim)[corners]), corners


@cache
def _child_kinds(dim: int, code: int) -> list[int]:
    """The kinds of a cell's children. The digits of the code are its edges' turns."""
    edges = simplices.subsimplices(dim, 2).tolist()
    turns = [code // (len(edges) + 1) ** edge % (len(edges) + 1) for edge in range(len(edges))]
    children = [set(range(dim + 1))]
    for _, edge in sorted((turn, edge) for edge, turn in enumerate(turns) if turn):
        ends, middle = set(edges[edge]), dim + 1 + edge
        children = [
            half
            for child in children
            for half in ([child - {end} | {middle} for end in ends] if ends <= child else [child])
        ]
    return [_kinds(dim)[tuple(sorted(child))] for child in children]


@cache
def _nodes(dim: int) -> FloatArray:
    """Barycentric coordinates of a cell's corners, and then of its edges' middles."""
    corners = np.eye(dim + 1)
    return np.concatenate([corners, corners[simplices.subsimplices(dim, 2)].mean(axis=1)])


@cache
def _kinds(dim: int) -> dict[tuple[int, ...], int]:
    """A number for each choice of a child's corners among those nodes."""
    choices = combinations(range(len(_nodes(dim))), dim + 1)
    return {corners: kind for kind, corners in enumerate(choices)}
