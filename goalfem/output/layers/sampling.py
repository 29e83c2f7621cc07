"""Fields and true positions at barycentric points, of which each cell has its own."""

from collections.abc import Mapping

import numpy as np
import ufl
from dolfinx import fem

from goalfem.meshes.domain import Domain
from goalfem.solvers.integration.evaluation import CellEvaluator, batches, prepared
from goalfem.typing import Expr, FloatArray, IntArray


class Sampler:
    """Making one is collective; using it is not. Points are (cell, point, corner)."""

    def __init__(self, domain: Domain, fields: Mapping[str, fem.Function]) -> None:
        self.domain, self._mesh = domain, domain.mesh
        self._fields = {name: prepared(field, self._mesh) for name, field in fields.items()}
        self._position = prepared(domain.x, self._mesh)
        self._jacobian = prepared(ufl.Jacobian(self._mesh), self._mesh)

    def values(self, name: str, cells: IntArray, weights: FloatArray) -> FloatArray:
        """(cell, point, component). All cells may share their points."""
        return self._evaluated(self._fields[name], cells, weights)

    def positions(self, cells: IntArray, weights: FloatArray) -> FloatArray:
        return self._evaluated(self._position, cells, weights)

    def bending(self, cell: int, weights: FloatArray) -> FloatArray:
        """The derivative (point, true axis, straight axis) of the map to one cell's true shape."""
        dim, cells = self.domain.dim, np.array([cell])
        if not self.domain.is_curved:
            return np.tile(np.eye(dim), (len(weights), 1, 1))
        corners = self.domain.corners_of(cells)[0]
        jacobians = self._evaluated(self._jacobian, cells, weights).reshape(-1, dim, dim)
        return jacobians @ np.linalg.inv((corners[1:] - corners[0]).T)

    def _evaluated(self, expression: Expr, cells: IntArray, weights: FloatArray) -> FloatArray:
        points = weights.shape[-2]
        values = np.empty((len(cells), points, int(np.prod(expression.ufl_shape))))
        for some in batches(len(cells), points):
            own = weights if weights.ndim == 2 else weights[some]
            values[some] = CellEvaluator(self._mesh, cells[some], own)(expression)
        return values
