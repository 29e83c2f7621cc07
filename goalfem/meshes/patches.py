"""The true shape of a curved domain.

Refinement works on straight cells. A fixed map takes them to the true domain: on each curved cell
of the first mesh, a *patch*, it adds a polynomial shift of high degree. Refined meshes sample that
map, so they converge to the true geometry and no refined cell can turn inside out.
"""

from dataclasses import dataclass

import numpy as np

from goalfem.meshes import simplices
from goalfem.meshes.cells import basis_at, lagrange

_CHUNK = 20_000  # points tabulated at a time, to bound the memory


@dataclass(frozen=True)
class Patches:
    """`shifts` are nodal values (patch, node, axis). `deviation` is how far the map may be from
    the geometry that it was made from."""

    degree: int
    corners: np.ndarray
    shifts: np.ndarray
    deviation: float = 0.0

    @staticmethod
    def none(dim: int) -> "Patches":
        return Patches(1, np.empty((0, dim + 1, dim)), np.empty((0, dim + 1, dim)))

    def __len__(self) -> int:
        return len(self.corners)

    def place(self, patch: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Where straight points (row, point, axis) truly lie; each row is in one patch, or -1."""
        curved = np.flatnonzero(patch >= 0)
        if not len(curved):
            return points
        placed = points.copy()
        element = lagrange(points.shape[2], self.degree)
        for rows in np.array_split(curved, 1 + len(curved) * points.shape[1] // _CHUNK):
            weights = simplices.barycentric(self.corners[patch[rows]], points[rows])
            placed[rows] += basis_at(element, weights) @ self.shifts[patch[rows]]
        return placed
