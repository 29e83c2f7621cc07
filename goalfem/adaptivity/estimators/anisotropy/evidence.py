"""All that one level shows of layers. Each part is worked out only if it is asked for."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from goalfem.adaptivity.estimators.anisotropy import moments
from goalfem.adaptivity.estimators.anisotropy.features import Features
from goalfem.adaptivity.estimators.anisotropy.hidden import Hidden, hidden
from goalfem.adaptivity.estimators.anisotropy.slabs import Slabs, highest_modes, on_edges
from goalfem.adaptivity.estimators.anisotropy.widths import rates
from goalfem.adaptivity.estimators.layers import boundary_rates
from goalfem.meshes.core import simplices
from goalfem.meshes.core.layering import Towards
from goalfem.meshes.queries.facets import outward_normals
from goalfem.meshes.queries.macro_mesh import MacroMesh
from goalfem.solvers.forms.compilation import CellSymbols
from goalfem.solvers.forms.symbol import Symbol
from goalfem.solvers.spaces.space import Space
from goalfem.typing import BoolArray, Expr, FloatArray

# Of the size that a cell would have but for a wall. In a thinner one, noise makes steep slopes.
_SLIVER = 0.03
# A cell that spans fewer widths of a solution needs no cut for it.
_NO_LAYER = 4.0
# Of a cell's highest mode. A wall with more along it is rough since another layer runs into it.
_ALONG = 0.3
# Over the length h / p. Below it a front is so wide that a halving or two resolve it.
_PECLET = 20.0


@dataclass(frozen=True, eq=False)
class Anisotropy:
    """Functions are those of the enriched space. All ranks use it together."""

    space: Space
    u: FloatArray
    richer: FloatArray
    """The solution of that space, or a guess at it."""
    duals: Mapping[str, FloatArray]
    scales: FloatArray
    """The roots of the matrix's diagonal."""
    symbols: CellSymbols
    order: int
    """That of the equation."""
    formulas: Callable[[], tuple[Sequence[Expr], Sequence[Expr]]]
    """Gives those of the problem and its goals: in the cells, and on facets."""
    free_facets: Callable[[], BoolArray]
    """Gives flags (owned cell, its facet) for the boundary where no condition or goal acts."""

    @cached_property
    def macro(self) -> MacroMesh:
        return MacroMesh(self.space.domain)

    @cached_property
    def features(self) -> Features:
        return Features(self.macro, *self.formulas())

    @cached_property
    def slabs(self) -> Slabs | None:
        layering = self.space.domain.data.layering
        return None if layering is None else Slabs(self.space, self.macro, layering)

    @cached_property
    def hidden(self) -> Mapping[str, Hidden]:
        """For each goal, if the mesh has thin cells."""
        if (slabs := self.slabs) is None:
            return {}
        degree, normals = self.space.fields[0].element.embedded_superdegree, slabs.normals
        of_u = slabs.bends(self.u)
        first = slice(of_u.shape[2])
        tensors = np.einsum("ciaib->ciab", self.symbols.matrices[:, first, 1:, first, 1:])
        diffusion = abs(np.einsum("cat,ciab,cbt->cti", normals, tensors, normals))
        if self.order > 2:  # a plate on a foundation has no diffusion, but acts as if it had this
            symbol = self.symbols.means
            diffusion += abs(symbol.bending * symbol.reaction).max(axis=2)[:, None, first] ** 0.5
        of_u *= self.space.domain.volumes[:, None, None] * diffusion
        found = {}
        for name, z in self.duals.items():
            energies = np.sum(of_u * slabs.bends(z), axis=2)
            found[name] = hidden(slabs, self.features, energies, degree)
        return found

    def free_walls(self) -> BoolArray:
        """The macro facets that are `free_facets`."""
        return self.macro.on_facets(self.free_facets())

    def symbol_widths(self, chosen: BoolArray) -> tuple[FloatArray, FloatArray]:
        """The thinnest and the widest layer that the equation admits at the chosen macro facets.

        A layer along the flow is thinnest in its first cell, and widest after the whole domain.
        """
        macro, extent = self.macro, self.space.domain.extent.max()
        cells, _, facets = macro.pairs(Towards.WALLS)
        cells, facets = (each[chosen[macro.parents[cells], facets]] for each in (cells, facets))
        parents, matrices = macro.parents[cells], self.symbols.matrices[cells]
        normals = outward_normals(macro.corners[parents], facets)
        fastest = rates(matrices, normals, macro.diameters[parents]).max(axis=1)
        far = rates(matrices, normals, np.full(len(cells), extent))
        is_layer = far * self.heights[parents, facets, None] > _NO_LAYER
        slowest = np.where(is_layer, far, np.inf).min(axis=1)
        # Those roots know nothing of bending, nor of a flux that is a field of its own.
        is_plain = self.order == 2 and len(self.space.fields) == 1
        if not is_plain and self.symbols.has_length_scale(of_layers=True):
            symbol = Symbol(*(each[cells] for each in self.symbols.means))
            fastest = np.maximum(fastest, boundary_rates(symbol, normals))
        found = np.full((2, *chosen.shape), 1e-300)
        for own, each in zip(found, (fastest, np.minimum(slowest, fastest)), strict=True):
            np.maximum.at(own, (parents, facets), each)
        return 1 / found[0], 1 / found[1]

    def varies_across(self, chosen: BoolArray) -> BoolArray:
        """The chosen macro facets along which u or a dual is far smoother than across."""
        macro, dim = self.macro, self.space.domain.dim
        cells, own, facets = macro.pairs(Towards.WALLS)
        keep = chosen[macro.parents[cells], facets]
        cells, own, places = cells[keep], own[keep], (macro.parents[cells[keep]], facets[keep])
        opposite = simplices.opposite_corners(dim)[own, None, None]
        is_along = (simplices.subsimplices(dim, 2) != opposite).all(axis=2)
        found = np.zeros(chosen.shape, dtype=bool)
        for values in (self.richer, *self.duals.values()):  # u_h has no highest mode
            squares = highest_modes(on_edges(self.space, values, cells))
            along, excess = (squares * is_along).max(axis=1), np.zeros(chosen.shape)
            np.add.at(excess, places, _ALONG**2 * squares.max(axis=1) - along)
            found |= excess > 0
        return found

    def seen_widths(self, chosen: BoolArray) -> FloatArray:
        """Those (macro cell, facet) of the layers that u shows in the chosen cells.

        A dual would mislead: that of a slope on a wall has a layer as thin as any mesh is.
        """
        cells = np.flatnonzero(chosen[self.macro.parents])
        density = moments.density(self.features, self.space, self.u, cells)
        return moments.wall_widths(self.features, density, cells)

    @cached_property
    def admits_fronts(self) -> BoolArray:
        """The macro cells in which convection or reaction far outweighs diffusion."""
        macro, field = self.macro, self.space.fields[0]
        if not self.symbols.has_lower_terms():
            return np.zeros(len(macro), dtype=bool)
        first = slice(field.width)
        own = abs(self.symbols.matrices[macro.first, first, :, first]).max(axis=(1, 3))
        sizes = macro.diameters / field.element.embedded_superdegree
        lower = own[:, 0, 0] * sizes**2 + (own[:, 0, 1:] + own[:, 1:, 0]).max(axis=1) * sizes
        return lower > _PECLET * own[:, 1:, 1:].max(axis=(1, 2))

    @cached_property
    def ranges(self) -> FloatArray:
        """Those of u over each macro cell."""
        dofs = self.space.fields[0].dofs[: self.space.domain.owned]
        values, macro = self.space.with_ghosts(self.u)[dofs], self.macro
        return (macro.largest(values.max(axis=1)) + macro.largest(-values.min(axis=1))).max(axis=1)

    def fronts(self, chosen: BoolArray) -> moments.Fronts:
        """Those of u in the chosen macro cells. Their neighbours are looked at too."""
        is_near = self.features.sum_at(1, chosen[:, None] * 1.0).any(axis=1)[self.macro.parents]
        if self.slabs is not None:  # a wall's layer would outweigh a front
            slabs, sizes = self.slabs, self.heights.min(axis=1)[self.macro.parents]
            sizes = np.minimum(sizes, slabs.thicknesses[:, Towards.FRONTS])
            is_sliver = simplices.heights(slabs.corners).min(axis=1) < _SLIVER * sizes
            is_near &= ~slabs.is_thin[:, Towards.WALLS] & ~is_sliver
        cells = np.flatnonzero(is_near)
        density = moments.density(self.features, self.space, self.u, cells)
        found = moments.fronts(self.features, density, cells)
        return found._replace(spreads=np.where(chosen, found.spreads, np.inf))

    @cached_property
    def heights(self) -> FloatArray:
        """Those of the macro cells over their facets."""
        opposite = simplices.opposite_corners(self.space.domain.dim)
        return simplices.heights(self.macro.corners)[:, opposite]
