"""The true facets cut into small flat pieces, for the page and the pictures."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from goalfem.meshes.core import simplices
from goalfem.meshes.core.cell_data import lagrange_nodes
from goalfem.meshes.domain import Domain
from goalfem.meshes.queries.survey.true_facets import TrueFacets, lattice, true_facets, unit
from goalfem.typing import BoolArray, FloatArray, IntArray

_TURN = math.radians(4)  # of a curve along one piece: a circle of 90 pieces looks round
_STRAIGHT = 1e-3  # radians that a facet may turn by, and still be drawn as one piece
_MOST_STEPS = 24  # along a facet's edge: enough for a quarter of a circle
_MOST_PIECES = 200_000  # a browser without a graphics card still turns as many
_CREASE = math.radians(55)  # above the angle between two of a circle's seven sides


@dataclass(frozen=True)
class Pieces:
    """Segments or triangles by their `points`, and what each belongs to."""

    points: FloatArray
    cells: IntArray
    owners: IntArray


@dataclass(frozen=True)
class Surface:
    """A patch is all facets that lie in the same faces and between the same regions.

    `faces` says which boundary parts each patch lies in, and `sides` are those of `TrueFacets`.
    The `pieces` of a solid are triangles, counterclockwise from outside, with `normals` at their
    points. Its `edges` are those of the facets, each patch's once, and `outlines` are those among
    them that bound a patch or are sharp. All these belong to patches.
    """

    faces: BoolArray
    sides: IntArray
    pieces: Pieces
    normals: FloatArray
    edges: Pieces | None = None
    outlines: Pieces | None = None


def surface_of(domain: Domain) -> Surface:
    """All ranks must call this together, and get the same."""
    facets = true_facets(domain)
    patches, patch = simplices.number_rows(np.column_stack([facets.classes, facets.sides]))
    faces = np.zeros((len(patches), len(domain.parts.boundaries)), dtype=bool)
    for column, classes in enumerate(domain.parts.boundaries.values()):
        faces[:, column] = np.isin(patches[:, 0], classes)
    if domain.dim == 1:
        ends = Pieces(facets.nodes[:, 0], np.arange(len(patch))[:, None], patch)
        return Surface(faces, patches[:, 1:], ends, facets.signs[:, None])

    steps, pieces, normals = _steps(facets), [], []
    for count in np.unique(steps).tolist():
        rows, weights = np.flatnonzero(steps == count), lattice(domain.dim - 1, count)
        own = _cut(facets.points(rows, weights), domain.dim - 1, count, patch[rows])
        is_reversed = np.repeat(facets.signs[rows] < 0, len(own.cells) // len(rows))
        own.cells[is_reversed] = own.cells[is_reversed, ::-1]
        pieces.append(own)
        normals.append(unit(facets.normals(rows, weights)).reshape(-1, domain.dim))
    lines = _edges(facets, patch, steps) if domain.dim == 3 else (None, None)
    return Surface(faces, patches[:, 1:], _joined(pieces), np.concatenate(normals), *lines)


def interior_of(domain: Domain) -> Pieces:
    """The cells of a plane domain, which belong to region classes. It is collective too."""
    is_curved = domain.is_cell_curved
    affordable = math.isqrt(_MOST_PIECES // max(1, domain.comm.allreduce(int(is_curved.sum()))))
    own = []
    for chosen, count in ((~is_curved, 1), (is_curved, max(1, min(_MOST_STEPS, affordable)))):
        cells = np.flatnonzero(chosen)
        points = domain.place(cells, lattice(2, count))
        own.append(_cut(points, 2, count, domain.data.region[cells]))
    return _joined(domain.comm.allgather(_joined(own)))


def _steps(facets: TrueFacets) -> IntArray:
    """Into how many parts each facet's edges are cut. Curved facets agree, or gaps would open."""
    straight = lagrange_nodes(facets.dim - 1, facets.degree) @ facets.corners
    bulges = np.linalg.norm(facets.nodes - straight, axis=2).max(axis=1)
    turns = 8 * bulges / simplices.diameters(facets.corners)  # as for an arc of a circle
    is_curved = turns > _STRAIGHT
    affordable = (_MOST_PIECES / max(1, int(is_curved.sum()))) ** (1 / (facets.dim - 1))
    count = min(math.ceil(turns.max() / _TURN), int(affordable), _MOST_STEPS)
    return np.where(is_curved, max(1, count), 1)


def _edges(facets: TrueFacets, patch: IntArray, steps: IntArray) -> tuple[Pieces, Pieces]:
    """The facets' edges, and the outlines among them."""
    ends = np.eye(3)[simplices.subsimplices(2, 2)]
    vertices = simplices.number_rows(facets.corners.reshape(-1, 3))[1].reshape(-1, 3)
    pairs = np.sort(vertices[:, simplices.subsimplices(2, 2)], axis=2).reshape(-1, 2)
    numbers = simplices.number_rows(np.column_stack([np.repeat(patch, 3), pairs]))[1]
    counts, order = np.bincount(numbers), np.argsort(numbers, kind="stable")
    first, last = order[np.cumsum(counts) - counts], order[np.cumsum(counts) - 1]
    normals = unit(facets.normals(slice(None), ends.mean(axis=1))).reshape(-1, 3)
    # The facets of a face within one region may face either way.
    cosines = (normals[first] * normals[last]).sum(axis=1)
    is_unsided = (facets.sides[:, 0] == facets.sides[:, 1])[first // 3]
    is_sharp = np.where(is_unsided, np.abs(cosines), cosines) < math.cos(_CREASE)

    def lines(chosen: IntArray) -> Pieces:
        found = []
        for count in np.unique(steps).tolist():
            for edge in range(3):
                rows = chosen[(chosen % 3 == edge) & (steps[chosen // 3] == count)] // 3
                points = facets.points(rows, lattice(1, count) @ ends[edge])
                found.append(_cut(points, 1, count, patch[rows]))
        return _joined(found)

    return lines(first), lines(first[(counts != 2) | is_sharp])


def _cut(points: FloatArray, dim: int, steps: int, owners: IntArray) -> Pieces:
    """Simplices by their lattices (simplex, point, axis), cut between those points."""
    local = _lattice_cells(dim, steps)
    cells = local + points.shape[1] * np.arange(len(points))[:, None, None]
    flat = points.reshape(-1, points.shape[2])
    return Pieces(flat, cells.reshape(-1, dim + 1), np.repeat(owners, len(local)))


@cache
def _lattice_cells(dim: int, steps: int) -> IntArray:
    if dim == 1:
        return np.arange(steps)[:, None] + np.arange(2)
    places = np.rint(steps * lattice(2, steps)[:, 1:]).astype(int)
    number = np.full((steps + 2, steps + 2), -1)
    number[*places.T] = np.arange(len(places))
    upright_and_inverted = np.array([[(0, 0), (1, 0), (0, 1)], [(1, 0), (1, 1), (0, 1)]])
    cells = number[*(places[:, None, None] + upright_and_inverted).reshape(-1, 2).T].reshape(-1, 3)
    return cells[(cells >= 0).all(axis=1)]


def _joined(several: list[Pieces]) -> Pieces:
    starts = np.cumsum([0, *(len(each.points) for each in several)])
    return Pieces(
        np.concatenate([each.points for each in several]),
        np.concatenate([each.cells + start for each, start in zip(several, starts, strict=False)]),
        np.concatenate([each.owners for each in several]),
    )
