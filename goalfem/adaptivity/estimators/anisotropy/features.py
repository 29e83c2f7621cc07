"""The walls of a macro mesh, along which layers can lie, and the ridges and corners of those."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from goalfem.formulas.evaluate import evaluate
from goalfem.formulas.features import level_sets
from goalfem.meshes.core import simplices
from goalfem.meshes.partition.local_mesh import LocalMesh
from goalfem.meshes.partition.shared_parts import SharedParts
from goalfem.meshes.queries.macro_mesh import MacroMesh
from goalfem.typing import BoolArray, Expr, FloatArray, IntArray

_STEP = 1e-6  # of a cell, for the tangents of the true shape
_LEAST_KINK = 1e-4  # radians; that step makes errors of a hundredth of it
_HASH_BASE, _HASH_MODULUS = 3, 2**47 - 1


class Features:
    """Arrays have a row for each macro cell. All ranks use it together.

    A wall is a facet of the boundary, of a named interface, or at which the region changes or one
    of the formulas `in_cells` has a jump or a kink. Those `on_facets` can part one wall from another.
    """

    def __init__(
        self, macro: MacroMesh, in_cells: Sequence[Expr], on_facets: Sequence[Expr]
    ) -> None:
        self.macro, self._in_cells, self._on_facets = macro, in_cells, on_facets
        self._dim, self._shared = macro.domain.dim, dict[int, SharedParts]()

    def corners_of(self, size: int) -> IntArray:
        """Those of a cell's parts that have so many."""
        dim = self._dim
        return simplices.facet_corners(dim) if size == dim else simplices.subsimplices(dim, size)

    def shared(self, size: int) -> SharedParts:
        if size not in self._shared:
            self._shared[size] = SharedParts(self._mesh, self.corners_of(size))
        return self._shared[size]

    def least_at_corners(self, values: FloatArray) -> FloatArray:
        """For each corner of each cell, the least of the values (cell, corner) at that vertex."""
        vertices = self.shared(1)
        return vertices.least(np.broadcast_to(values, vertices.of_cells.shape))[vertices.of_cells]

    def sum_at_corners(self, values: FloatArray) -> FloatArray:
        """Likewise their sum."""
        vertices = self.shared(1)
        return vertices.sum(np.broadcast_to(values, vertices.of_cells.shape))[vertices.of_cells]

    @cached_property
    def walls(self) -> BoolArray:
        facets, data = self.shared(self._dim), self.macro.data
        middles = self._placed(simplices.middle(self._dim))
        kinds = np.repeat(
            _told_apart(data.region[:, None], self._in_cells, middles), self._dim + 1, 1
        )
        return (data.facets != 0) | (facets.largest(kinds) != facets.least(kinds))[facets.of_cells]

    @cached_property
    def ridges(self) -> FloatArray:
        """How sharply walls meet, end or change at each vertex in 2D or edge in 3D: from 0 to 1."""
        dim, parts = self._dim, self.macro.domain.parts
        middles = self._placed(simplices.facet_weights(dim).mean(axis=1))
        classes = parts.facet_class[abs(self.macro.data.facets)]
        return self._kinks(
            dim - 1, self.walls * 1.0, _told_apart(classes, self._on_facets, middles)
        )

    @cached_property
    def corners(self) -> FloatArray:
        """Likewise for ridges, at each vertex in 3D."""
        edges = self.shared(2)
        once = self.ridges / edges.sum(np.ones(self.ridges.shape))[edges.of_cells]
        return self._kinks(1, once, np.zeros(once.shape))

    def _kinks(self, size: int, weights: FloatArray, kinds: FloatArray) -> FloatArray:
        """The square of the sum of the unit conormals at each part, which cancel where all is smooth.

        They are those of the parts with one corner more, which have `weights` and `kinds`.
        """
        lower, upper = self.corners_of(size).tolist(), self.corners_of(size + 1).tolist()
        shape, eye = (len(self.macro), len(lower)), np.eye(self._dim + 1)
        sums, low, high = np.zeros((*shape, self._dim)), np.full(shape, np.inf), np.zeros(shape)
        for big, around in enumerate(upper):
            cells = np.flatnonzero(weights[:, big])
            for small, own in ((k, own) for k, own in enumerate(lower) if set(own) < set(around)):
                (tip,), middle = set(around) - set(own), eye[own].mean(axis=0)
                towards = np.array([middle, eye[tip], eye[own[0]]])
                points = self._placed(middle + _STEP * (towards - middle), cells)
                across, along = (points[:, k] - points[:, 0] for k in (1, 2))
                if size > 1:
                    across -= _unit(along) * np.sum(across * _unit(along), axis=1, keepdims=True)
                sums[cells, small] += weights[cells, big, None] * _unit(across)
                low[cells, small] = np.minimum(low[cells, small], kinds[cells, big])
                high[cells, small] = np.maximum(high[cells, small], kinds[cells, big])
        parts = self.shared(size)
        squares = np.sum(parts.sum(sums) ** 2, axis=1)
        squares[parts.least(low) < parts.largest(high)] = 1
        return np.where(squares > _LEAST_KINK**2, np.minimum(squares, 1), 0)[parts.of_cells]

    def _placed(self, weights: FloatArray, cells: IntArray | slice = slice(None)) -> FloatArray:
        straight = weights @ self.macro.corners[cells]
        return self.macro.domain.geometry_map.place(self.macro.data.curved_cell[cells], straight)

    @cached_property
    def _mesh(self) -> LocalMesh:
        return replace(LocalMesh.of(self.macro.domain.straight), cells=self.macro.vertices)


def _told_apart(labels: IntArray, formulas: Sequence[Expr], points: FloatArray) -> FloatArray:
    """Numbers that differ where the labels do, or the branches that formulas take at the points."""
    kinds = labels.astype(np.int64)
    for function in level_sets(formulas):
        is_above = evaluate(function, points.reshape(-1, points.shape[2])) > 0
        kinds = (kinds * _HASH_BASE + is_above.reshape(kinds.shape)) % _HASH_MODULUS
    return kinds * 1.0


def _unit(vectors: FloatArray) -> FloatArray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)
