"""The true shape of a curved domain.

Refinement works on straight cells. A fixed map takes them to the true domain: on each curved cell
of the first mesh it adds a polynomial shift of high degree. Refined meshes sample that map, so
they converge to the true geometry and no refined cell can turn inside out.
"""

from dataclasses import dataclass
from functools import cached_property

import basix
import numpy as np

from goalfem.meshes.core import simplices
from goalfem.meshes.core.cell_data import lagrange, lagrange_nodes
from goalfem.typing import FloatArray, IntArray

BULGE = 0.25  # of its size: how far a curved cell may reach beyond its corners
_CHUNK = 1000  # points tabulated at a time, so that the table stays in the cache


@dataclass(frozen=True)
class GeometryMap:
    """`shifts` are nodal values (curved cell, node, axis). `deviation` is how far the map may be
    from the geometry that it was made from."""

    degree: int
    corners: FloatArray
    shifts: FloatArray
    deviation: float = 0.0

    @staticmethod
    def none(dim: int) -> "GeometryMap":
        return GeometryMap(1, np.empty((0, dim + 1, dim)), np.empty((0, dim + 1, dim)))

    def __len__(self) -> int:
        return len(self.corners)

    def place(self, curved_cell: IntArray, points: FloatArray) -> FloatArray:
        """Where straight points (row, point, axis) truly lie. Each row has a curved cell, or -1."""
        curved = np.flatnonzero(curved_cell >= 0)
        if not len(curved):
            return points
        placed = points.copy()
        dim = points.shape[2]
        weights = simplices.barycentric(self.corners[curved_cell[curved]], points[curved])
        step = max(1, _CHUNK // max(1, points.shape[1]))
        for start in range(0, len(curved), step):
            rows, reference = curved[start : start + step], weights[start : start + step, :, 1:]
            table = basix.tabulate_polynomials(
                basix.PolynomialType.legendre,
                simplices.cell_type(dim),
                self.degree,
                np.ascontiguousarray(reference).reshape(-1, dim),
            )
            table = table.reshape(len(table), len(rows), -1).transpose(1, 2, 0)
            placed[rows] += table @ self._modes[curved_cell[rows]]
        return placed

    def interpolant(self, curved_cell: IntArray, corners: FloatArray, degree: int) -> "GeometryMap":
        """The map of that degree on cells with these corners, each within that curved cell."""
        nodes = lagrange_nodes(corners.shape[2], degree) @ corners
        return GeometryMap(degree, corners, self.place(curved_cell, nodes) - nodes)

    @cached_property
    def _modes(self) -> FloatArray:
        """The shifts in the orthogonal basis, which is several times quicker to tabulate."""
        return lagrange(self.corners.shape[2], self.degree).coefficient_matrix.T @ self.shifts
