"""Loose simplices of a curved mesh, to be sampled, boxed in and halved in searches."""

from dataclasses import dataclass, replace
from functools import cache, cached_property, reduce
from itertools import product

import numpy as np

from goalfem.meshes.core import simplices
from goalfem.meshes.core.arrays import MeshArrays
from goalfem.meshes.core.geometry_map import GeometryMap
from goalfem.meshes.domain import Domain
from goalfem.typing import BoolArray, FloatArray, IntArray


@cache
def lattice(corners: int, steps: int) -> FloatArray:
    """Evenly spaced barycentric points of a closed simplex, with its corners first."""
    rows = [row for row in product(range(steps, -1, -1), repeat=corners) if sum(row) == steps]
    return np.array(sorted(rows, key=lambda row: max(row) < steps)) / steps


@dataclass(frozen=True, eq=False)
class Subsimplices:
    """Simplices of any dimension by their straight corners, each with the cell that it is in."""

    corners: FloatArray
    cells: IntArray
    curved_cell: IntArray
    geometry_map: GeometryMap

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, rows: IntArray | BoolArray) -> "Subsimplices":
        return Subsimplices(
            self.corners[rows], self.cells[rows], self.curved_cell[rows], self.geometry_map
        )

    @property
    def size(self) -> int:
        """How many corners each has."""
        return self.corners.shape[1]

    def place(self, weights: FloatArray) -> FloatArray:
        """The true positions (simplex, point, axis) of barycentric points."""
        first = self.corners[:, :1]  # counting from a corner keeps a constant coordinate exact
        return self.geometry_map.place(self.curved_cell, first + weights @ (self.corners - first))

    @cached_property
    def centres(self) -> FloatArray:
        return self.place(np.full((1, self.size), 1 / self.size))[:, 0]

    @cached_property
    def diameters(self) -> FloatArray:
        return simplices.diameters(self.corners)

    @cached_property
    def hull(self) -> tuple[FloatArray, FloatArray]:
        """The true corners, and along each axis how far a simplex may bulge beyond them."""
        corners, bulges = self.corners.copy(), np.zeros_like(self.corners[:, 0])
        if len(curved := np.flatnonzero(self.curved_cell >= 0)):
            weights = lattice(self.size, 3)
            points = self[curved].place(weights)
            corners[curved] = points[:, : self.size]
            bulges[curved] = 1.5 * np.abs(points - weights @ corners[curved]).max(axis=1)
        return corners, bulges

    @property
    def boxes(self) -> tuple[FloatArray, FloatArray]:
        corners, bulges = self.hull
        by_corner = corners.swapaxes(0, 1)  # NumPy is slow to reduce a short axis
        return reduce(np.minimum, by_corner) - bulges, reduce(np.maximum, by_corner) + bulges

    def halves(self) -> "Subsimplices":
        """All the first halves and then all the second, split across their longest edges."""
        longest = simplices.edge_lengths(self.corners).argmax(axis=1)
        ends, rows = simplices.subsimplices(self.size - 1, 2)[longest], np.arange(len(self))
        middles = self.corners[rows[:, None], ends].mean(axis=1)
        halves = self[np.tile(rows, 2)]
        halves.corners[np.arange(len(halves)), ends.T.ravel()] = np.tile(middles, (2, 1))
        return halves


def cells_as_subsimplices(
    corners: FloatArray, curved_cell: IntArray, geometry_map: GeometryMap
) -> Subsimplices:
    return Subsimplices(corners, np.arange(len(corners)), curved_cell, geometry_map)


def cells_of(mesh: MeshArrays) -> Subsimplices:
    return cells_as_subsimplices(mesh.corners, mesh.data.curved_cell, mesh.geometry_map)


def owned_cells_of(domain: Domain) -> Subsimplices:
    owned = slice(domain.owned)
    return cells_as_subsimplices(
        domain.corners[owned], domain.data.curved_cell[owned], domain.geometry_map
    )


def facets_as_subsimplices(cells: Subsimplices, pairs: IntArray) -> Subsimplices:
    """The facets given as rows (cell, its facet)."""
    hosts, local = cells[pairs[:, 0]], simplices.facet_corners(cells.size - 1)[pairs[:, 1]]
    return replace(hosts, corners=np.take_along_axis(hosts.corners, local[:, :, None], axis=1))
