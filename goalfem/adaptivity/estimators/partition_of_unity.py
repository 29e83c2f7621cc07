"""Localisation by a partition of unity, after Richter and Wick (2015).

The hat functions h_i of the vertices sum to 1. With r_j the residual against the basis function of
the unknown j, w_j the weight's coefficient and x_j its node, the indicator of the vertex i is::

    eta_i = -sum_j h_i(x_j) r_j w_j

So the indicators sum to the estimate, and need no facet integral and no strong form.
"""

from functools import cached_property

import numpy as np

from goalfem.meshes.core import simplices
from goalfem.meshes.core.layering import Towards
from goalfem.meshes.dofmaps.scatter import GhostScatter
from goalfem.meshes.domain import Domain
from goalfem.meshes.queries.macro_mesh import MacroMesh
from goalfem.native.loops import Loops
from goalfem.native.sums import added_at, sums_at
from goalfem.solvers.spaces.space import Space
from goalfem.typing import BoolArray, FloatArray, IntArray

_REENTRANT = 0.62  # of a whole turn. A flat side has 0.5, and the polygon of a hole up to 0.58.


class PartitionOfUnity:
    """Arrays here have an entry for each vertex on this rank: the `owned` ones, then ghosts."""

    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        numbers, self._of_cells = domain.straight.geometry.index_map(), domain.vertices
        self.points, self.owned = domain.points, numbers.size_local
        self._ghost_scatter = GhostScatter(numbers)

    def from_unknowns(self, space: Space, values: FloatArray) -> FloatArray:
        """Share out a value for each unknown by the hat functions."""
        sums = np.zeros(len(self.points))
        for field, (dofs, cells, nodes) in zip(space.fields, space.dof_cells, strict=True):
            at_nodes = values if len(dofs) == space.owned else sums_at(values, dofs)
            given = at_nodes, cells, nodes, len(cells), field.nodes
            Loops().call("share_by_hats", *given, self._of_cells, self._of_cells.shape[1], sums)
        return self._ghost_scatter.shared(sums)

    def from_cells(self, values: FloatArray) -> FloatArray:
        """Give each corner of an owned cell an equal share of its value."""
        corners = self._of_cells[: self.domain.owned]
        shares = added_at(values / corners.shape[1], corners, len(self.points))
        return self._ghost_scatter.shared(shares)

    def to_cells(self, values: FloatArray) -> FloatArray:
        """Give the cells around each vertex equal shares of its value."""
        corners = self._of_cells[: self.domain.owned]
        return sums_at(values / (self._cell_shares * corners.shape[1]), corners)

    @cached_property
    def log_sizes(self) -> FloatArray:
        """The mean log2 of the sizes of the macro cells around each vertex, or of its rings.

        Slabs do not count: they make a cell smaller in one direction alone.
        """
        domain, owned = self.domain, self.domain.owned
        if (layering := domain.data.layering) is None:
            return self.mean(np.log2(domain.volumes)) / domain.dim
        sizes = np.log2(abs(simplices.signed_volumes(layering.corners[:owned]))) / domain.dim
        if len(levels := layering.cuts.levels[Towards.RIDGES]):
            # The cells at a ridge end at its first ring, which is the next after its own distance.
            near = layering.distances[:owned, :, Towards.RIDGES].min(axis=1)
            rings = np.append(levels, np.inf)[np.searchsorted(levels, near * (1 + 1e-9))]
            sizes = np.minimum(sizes, np.log2(rings))
        return self.mean(sizes)

    @cached_property
    def of_macro_mesh(self) -> BoolArray:
        """Which vertices no cut has made."""
        counts = np.bincount(MacroMesh(self.domain).vertices.ravel(), None, len(self.points))
        return self._ghost_scatter.shared(counts * 1.0) > 0

    @property
    def reentrant(self) -> BoolArray:
        """Which vertices of the boundary have a wide angle inside the domain."""
        return self.angles > _REENTRANT

    @cached_property
    def angles(self) -> FloatArray:
        """The domain's angle at each vertex of the boundary, as a share of a whole one; else 0."""
        domain, count = self.domain, len(self.points)
        if domain.dim == 1:
            return np.zeros(count)
        cells, facets = domain.boundary().pairs.T
        outer = self._of_cells[cells[:, None], simplices.facet_corners(domain.dim)[facets]]
        is_outer = self._ghost_scatter.shared(np.bincount(outer.ravel(), None, count) * 1.0) > 0
        touching = np.flatnonzero(is_outer.take(self._of_cells[: domain.owned]))
        cells, places = np.divmod(touching, domain.dim + 1)
        rolled = self._of_cells[
            cells[:, None], (places[:, None] + np.arange(domain.dim + 1)) % (domain.dim + 1)
        ]
        shares = np.bincount(rolled[:, 0], simplices.first_angles(self.points[rolled]), count)
        return self._ghost_scatter.shared(shares.astype(float))

    def mean(self, values: FloatArray) -> FloatArray:
        """The mean of the values of the cells around each vertex."""
        return self.from_cells(values) / self._cell_shares

    def differ(self, labels: IntArray) -> BoolArray:
        """Whether the cells around each vertex have more than one label."""
        corners = self._of_cells[: self.domain.owned]
        # If they do, one of them is not their mean.
        others = corners[np.rint(self.mean(labels * 1.0))[corners] != labels[:, None]]
        return self._ghost_scatter.shared(np.bincount(others, None, len(self.points)) * 1.0) > 0

    @cached_property
    def _cell_shares(self) -> FloatArray:
        return np.maximum(self.from_cells(np.ones(self.domain.owned)), 1e-300)
