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
_SMOOTH_MARGIN = 4.0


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

    def shares(self, u: FloatArray, z: FloatArray, scales: FloatArray) -> FloatArray:
        """Those of its macro cell's error that lie across each cell's slabs. It is collective.

        The rest lies along them. The `scales` are the roots of the matrix's diagonal.
        """
        space, macro = self._space, self.macro
        # The least entry is that of an unknown which no stiffer cell shares.
        stiffness = space.with_ghosts(scales)[space.fields[0].dofs[: len(self.near)]].min((1, 2))
        (of_u, u_top, u_range), (of_z, z_top, z_range) = map(self._directions, (u, z))
        # Refining makes the error of the better resolved function fall the faster.
        u_lack, z_lack = u_top / (u_range + 1e-300), z_top / (z_range + 1e-300)
        by_u = (z_lack / (u_lack + z_lack + 1e-300))[:, None]
        errors = stiffness**2 * u_top * z_top
        errors /= macro.sums(errors)[macro.parents] + 1e-300
        return errors[:, None] * (by_u * of_u + (1 - by_u) * of_z)

    def bends(self, values: FloatArray) -> FloatArray:
        """A function's second derivative across each slab, times its distance. It is collective.

        What the thick cells of the same macro cell have too is no layer, and is left out. The last
        axis runs over the components.
        """
        samples = on_edges(self._space, values, slice(len(self.near)))
        first, count = samples[:, :, 0], samples.shape[2]
        rise, gaps = (samples[:, :, -1] - first) / (count - 1), np.zeros_like(first)
        for point in range(1, count - 1):
            np.maximum(gaps, 8 * abs(samples[:, :, point] - (first + point * rise)), out=gaps)
        seconds = np.take_along_axis(gaps, self.across[..., None], axis=1)
        seconds /= self.thicknesses[..., None] ** 2
        is_thick = ~self.is_thin[:, Towards.FRONTS :].any(axis=1)
        smooth = self.macro.largest(gaps.max(axis=1) * (is_thick / self.diameters**2)[:, None])
        excess = seconds - _SMOOTH_MARGIN * smooth[self.macro.parents, None]
        return np.maximum(excess, 0) * self.far[..., None]

    @cached_property
    def diameters(self) -> FloatArray:
        return simplices.diameters(self.corners)

    @cached_property
    def thicknesses(self) -> FloatArray:
        """They are inf where a cell is not thin."""
        return np.where(self.is_thin, self.far - self.near, np.inf)

    @cached_property
    def normals(self) -> FloatArray:
        """Unit vectors (cell, axis, each of `Towards`)."""
        spans, rises = (each[:, 1:] - each[:, :1] for each in (self.corners, self.distances))
        slopes = np.linalg.solve(spans, rises)
        return slopes / np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-300)

    def _directions(self, values: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The shares of a function's highest modes across each slab, their norm, and its range."""
        samples = on_edges(self._space, values, slice(len(self.near)))
        squares = highest_modes(samples)
        along = np.where(self._crosses.any(axis=2), 0, squares).max(axis=1, initial=0)
        across = np.take_along_axis(squares, self.across, axis=1) * self.is_thin
        whole = along + across.sum(axis=1) + 1e-300
        return across / whole[:, None], whole**0.5, np.ptp(samples, axis=(1, 2)).max(axis=1)


def on_edges(space: Space, values: FloatArray, cells: IntArray | slice) -> FloatArray:
    """The first field's values (cell, edge, point, component). It is collective."""
    field = space.fields[0]
    # With the cells last in memory, NumPy's loops over the other axes are long.
    nodal = space.with_ghosts(values).take(field.dofs[cells].transpose(1, 2, 0))
    return np.tensordot(_edge_basis(field.element), nodal, 1).transpose(3, 0, 1, 2)


def highest_modes(samples: FloatArray) -> FloatArray:
    """Their squares (cell, edge). Up to a factor they are the samples' highest differences."""
    degree = samples.shape[2] - 1
    signed = [(-1) ** k * math.comb(degree, k) for k in range(degree + 1)]
    return np.sum(np.einsum("cepk,p->cek", samples, signed) ** 2, axis=2)


@cache
def _edge_basis(element: Element) -> FloatArray:
    dim = element.cell.topological_dimension
    ends = np.eye(dim + 1)[simplices.subsimplices(dim, 2)]
    points = np.linspace(ends[:, 0], ends[:, 1], element.embedded_superdegree + 1, axis=1)
    return basis_at(element.basix_element, points)
