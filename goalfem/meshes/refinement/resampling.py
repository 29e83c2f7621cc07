"""Interpolating cell fields between two meshes that cut the same macro cells differently."""

from functools import cached_property

import numpy as np

from goalfem.meshes.core.cell_data import CellField, basis_at, lagrange, lagrange_nodes
from goalfem.meshes.queries.macro_mesh import MacroMesh
from goalfem.native.loops import Loops
from goalfem.typing import FloatArray, IntArray

_CHUNK = 20_000  # nodes at a time, to bound the memory


class Resampler:
    """Each new cell has barycentric corners `weights` in that one of the macro cells."""

    def __init__(self, macro: MacroMesh, parents: IntArray, weights: FloatArray) -> None:
        self._macro, self._parents, self._weights = macro, parents, weights

    def __call__(self, field: CellField) -> CellField:
        macro, dim = self._macro, self._macro.domain.dim
        nodes = lagrange_nodes(dim, field.degree)
        points = (nodes @ self._weights).reshape(-1, dim + 1)
        cells = self._holders(points, np.repeat(self._parents, len(nodes)))
        values = np.empty((len(points), field.values.shape[2]))
        for start in range(0, len(points), _CHUNK):
            rows = slice(start, start + _CHUNK)
            # An inverse would lose as many digits as the cell is thin.
            within = np.linalg.solve(macro.weights[cells[rows]].mT, points[rows, :, None])[..., 0]
            basis = basis_at(lagrange(dim, field.degree), within)
            values[rows] = np.einsum("pn,pnc->pc", basis, field.values[cells[rows]])
        return CellField(field.degree, values.reshape(-1, *field.values.shape[1:]))

    def _holders(self, points: FloatArray, parents: IntArray) -> IntArray:
        """The old cell that each point of these macro cells lies in."""
        (order, inverses), found = self._sorted, np.empty(len(points), dtype=np.int64)
        starts = np.append(0, np.cumsum(self._macro.sizes))
        given = np.ascontiguousarray(points), parents.astype(np.int64)
        Loops().call("find_holders", *given, *points.shape, inverses, starts, found)
        return order[found]

    @cached_property
    def _sorted(self) -> tuple[IntArray, FloatArray]:
        order = np.argsort(self._macro.parents, kind="stable")
        return order, np.ascontiguousarray(np.linalg.inv(self._macro.weights[order]).mT)
