"""The thin cells of a mesh, and the directions in which u and z vary in them.

A polynomial's highest Legendre coefficient along an edge is its highest derivative there, times
that power of the length. The error of a goal is a product of those of u and z. So the products of
these coefficients, along a slab and across it, say which way a cell is too large.
"""

import math
from functools import cache, cached_property

import numpy as np

from goalfem.meshes.core import simplices
from goalfem.meshes.core.cell_data import basis_at
from goalfem.meshes.core.layering import Layering, Towards, nearest_cut
from goalfem.meshes.queries.macro_mesh import MacroMesh
from goalfem.solvers.spaces.space import Space
from goalfem.typing import BoolArray, Element, FloatArray, IntArray

# A cell with more than this share of its macro cell's depth gains as much from bisecting that.
_THIN = 0.4


class Slabs:
    """Arrays here run over the owned cells, and their last axis over `Towards`."""

    def __init__(self, space: Space, macro: MacroMesh, layering: Layering) -> None:
        self._space, self.macro, domain = space, macro, space.domain
        self.levels, self.distances = layering.cuts.levels, layering.distances[: domain.owned]
        self.corners = domain.corners_of(slice(domain.owned))
        heights = np.stack(
            [nearest_cut(self.levels[k], self.distances[..., k]) for k in Towards], 2
        )
        self.numbers: IntArray = heights.min(axis=1)
        """That of each cell's slab, which is how many cuts lie before it."""
        self.near, self.far = self.distances.min(axis=1), self.distances.max(axis=1)
        depths = (macro.largest(self.far) + macro.largest(-self.near))[macro.parents]
        first, second = simplices.subsimplices(domain.dim, 2).T
        crosses = heights[:, first] != heights[:, second]
        self.is_thin: BoolArray = crosses.any(axis=1) & (self.far - self.near < _THIN * depths)
        self._crosses = crosses & self.is_thin[:, None]

    @cached_property
    def across(self) -> IntArray:
        """The shortest edge across each slab; if possible, one that crosses no other."""
        lengths = simplices.edge_lengths(self.corners)
        lengths = lengths / lengths.max(axis=1, keepdims=True) + self._crosses.sum(axis=2)
        return np.where(self._crosses, lengths[..., None], np.inf).argmin(axis=1)

    def shares(self, u: FloatArray, z: FloatArray) -> FloatArray:
        """Those of each cell's error that lie across its slabs. The rest lies along them."""
        modes = np.prod([self._highest_modes(each) for each in (u, z)], axis=0)
        along = np.where(self._crosses.any(axis=2), 0, modes).max(axis=1, initial=0)
        across = np.take_along_axis(modes, self.across, axis=1) * self.is_thin
        return across / np.maximum(along + across.sum(axis=1), 1e-300)[:, None]

    def changes(self, values: FloatArray) -> FloatArray:
        """By how much a function varies across each slab. It is collective."""
        sizes = np.linalg.norm(np.ptp(self._on_edges(values), axis=2), axis=2)
        return np.take_along_axis(sizes, self.across, axis=1) * self.is_thin

    def _highest_modes(self, values: FloatArray) -> FloatArray:
        """Up to a factor, these are the highest differences of equally spaced values."""
        samples = self._on_edges(values)
        degree = samples.shape[2] - 1
        signed = [(-1) ** k * math.comb(degree, k) for k in range(degree + 1)]
        return np.linalg.norm(np.einsum("cepk,p->cek", samples, signed), axis=2)

    def _on_edges(self, values: FloatArray) -> FloatArray:
        """The first field's values (cell, edge, point, component)."""
        space, field = self._space, self._space.fields[0]
        local = space.with_ghosts(values)[field.dofs[: space.domain.owned]]
        return _edge_basis(field.element) @ local[:, None]


@cache
def _edge_basis(element: Element) -> FloatArray:
    dim = element.cell.topological_dimension
    ends = np.eye(dim + 1)[simplices.subsimplices(dim, 2)]
    points = np.linspace(ends[:, 0], ends[:, 1], element.embedded_superdegree + 1, axis=1)
    return basis_at(element.basix_element, points)
