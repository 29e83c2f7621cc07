"""Splitting the edges of a whole mesh at any points, so that it stays conforming."""

from dataclasses import replace

import numpy as np

from goalfem.meshes.core import simplices
from goalfem.meshes.core.arrays import MeshArrays
from goalfem.meshes.core.cell_data import ParentMap
from goalfem.typing import BoolArray, FloatArray, IntArray


def split_edges(
    mesh: MeshArrays, edges: IntArray, fractions: FloatArray
) -> tuple[MeshArrays, IntArray]:
    """The mesh with a new last point on each edge, that far from its first vertex, and the
    parent of each cell. All cells split their edges in the order given, so neighbours agree."""
    start, end = mesh.points[edges[:, 0]], mesh.points[edges[:, 1]]
    points = np.concatenate([mesh.points, start + fractions[:, None] * (end - start)])
    cells, parents, corners = split_cells(mesh.cells, len(mesh.points), edges, fractions)
    shapes, kinds = simplices.number_rows(corners.reshape(len(cells), -1))
    data = mesh.data.on_children(ParentMap(parents, kinds, shapes.reshape(-1, *corners.shape[1:])))
    return replace(mesh, points=points, cells=cells, data=data), parents


def split_cells(
    cells: IntArray, points: int, edges: IntArray, fractions: FloatArray
) -> tuple[IntArray, IntArray, FloatArray]:
    """The children, their parents, and their barycentric corners in those.

    The points on the edges are numbered on from so many `points`.
    """
    local, parents = simplices.subsimplices(cells.shape[1] - 1, 2), np.arange(len(cells))
    corners = np.tile(np.eye(cells.shape[1]), (len(cells), 1, 1))
    done = [(cells[:0], parents[:0], corners[:0])]
    while len(cells):
        found = _find_edges(edges, cells[:, local], points + len(edges))
        whole = (found == len(edges)).all(axis=1)
        done.append((cells[whole], parents[whole], corners[whole]))
        cells, parents, corners, found = (a[~whole] for a in (cells, parents, corners, found))
        rows, edge = np.arange(len(cells)), found.min(axis=1)
        first, second = (np.argmax(cells == edges[edge, i, None], axis=1) for i in (0, 1))
        share = fractions[edge, None]
        between = (1 - share) * corners[rows, first] + share * corners[rows, second]
        cells, parents, corners = (np.concatenate([a, a]) for a in (cells, parents, corners))
        replaced = np.arange(len(cells)), np.append(first, second)
        cells[replaced] = np.tile(points + edge, 2)
        corners[replaced] = np.tile(between, (2, 1))
    cells, parents, corners = map(np.concatenate, zip(*done, strict=True))
    return cells, parents, corners


def split_longest_edges(mesh: MeshArrays, marked: BoolArray) -> tuple[MeshArrays, IntArray]:
    """Halve the longest edge of each marked cell, and of each cell that this touches."""
    edges, numbers = simplices.number_entities(mesh.cells, simplices.subsimplices(mesh.dim, 2))
    order = np.argsort(-simplices.diameters(mesh.points[edges]), kind="stable")
    ranks = np.argsort(order)[numbers]
    longest = ranks.min(axis=1)
    halved = np.zeros(len(edges), dtype=bool)
    while not halved[longest[marked]].all():
        halved[longest[marked]] = True
        marked = halved[ranks].any(axis=1)
    return split_edges(mesh, edges[order[halved]], np.full(halved.sum(), 0.5))


def _find_edges(edges: IntArray, pairs: IntArray, points: int) -> IntArray:
    """The row of `edges` that each pair of vertices is, or the number of rows."""
    known, wanted = (a.min(axis=-1) * np.int64(points) + a.max(axis=-1) for a in (edges, pairs))
    order = np.append(np.argsort(known), len(edges))
    found = order[np.searchsorted(known[order[:-1]], wanted)]
    return np.where(np.append(known, -1)[found] == wanted, found, len(edges))
