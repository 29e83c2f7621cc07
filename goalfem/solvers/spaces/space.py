"""A finite element space, seen as arrays. Vectors here are the owned entries, in NumPy."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import basix
import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from goalfem import parallel
from goalfem.meshes.core import simplices
from goalfem.meshes.core.cell_data import (
    CellField,
    CellFunction,
    basis_at,
    lagrange,
    lagrange_nodes,
)
from goalfem.meshes.dofmaps.numbering import function_space
from goalfem.meshes.dofmaps.scatter import GhostScatter
from goalfem.meshes.domain import Domain
from goalfem.native.loops import Loops
from goalfem.native.sums import put_at
from goalfem.typing import BasixElement, Element, FloatArray, IntArray


@dataclass(frozen=True)
class Field:
    """One part of a mixed space, or the whole of another. `dofs` is (cell, node, component)."""

    path: tuple[int, ...]
    element: Element
    dofs: IntArray

    @property
    def basis(self) -> BasixElement:
        return self.element.basix_element

    @property
    def is_nodal(self) -> bool:
        return self.basis.interpolation_is_identity and not len(self.basis.value_shape)

    @property
    def width(self) -> int:
        """How many components it has."""
        return self.dofs.shape[2] if self.is_nodal else self.element.reference_value_size

    @cached_property
    def nodes(self) -> FloatArray:
        """Where each unknown sits, in barycentric coordinates: at its node, or amid its entity."""
        if self.is_nodal:
            return simplices.to_barycentric(self.basis.points)
        entities = basix.topology(self.basis.cell_type)
        nodes = np.zeros((self.basis.dim, len(entities)))
        for corner_lists, dof_lists in zip(entities, self.basis.entity_dofs, strict=True):
            for corners, dofs in zip(corner_lists, dof_lists, strict=True):
                nodes[np.ix_(dofs, corners)] = 1 / len(corners)
        return nodes

    def of[T: (fem.Function, fem.FunctionSpace)](self, whole: T) -> T:
        """This field of a DOLFINx function or space."""
        for index in self.path:
            whole = whole.sub(index)
        return whole


class Space:
    """A DOLFINx space, with the numbering of its unknowns laid open as arrays."""

    def __init__(
        self, domain: Domain, element: Element, made: fem.FunctionSpace | None = None
    ) -> None:
        self.domain, self.element, self.comm = domain, element, domain.comm
        if made is None:
            made = function_space(domain.mesh, element, domain.has_ghosts)
        self.dolfinx = made
        dofmap = self.dolfinx.dofmap
        self._numbers, self.block = dofmap.index_map, dofmap.index_map_bs
        self.ghost_scatter = GhostScatter(self._numbers, self.block)
        self.owned = self._numbers.size_local * self.block
        self.size = self._numbers.size_global * self.block
        self.known = self.ghost_scatter.known
        self.span = range(*(self.block * end for end in self._numbers.local_range))
        """The global numbers of the owned unknowns."""
        dofs = dofmap.list
        if dofmap.bs > 1:
            unrolled = dofs[:, :, None] * dofmap.bs + np.arange(dofmap.bs, dtype=np.int32)
            dofs = unrolled.reshape(len(dofs), element.dim)
        self.unknowns = dofs
        """Those of each cell."""
        self.fields = list(_fields(element, dofs, ()))

    def dot(self, a: FloatArray, b: FloatArray) -> float:
        return parallel.total(self.comm, a @ b)

    def with_ghosts(self, values: FloatArray) -> FloatArray:
        return self.ghost_scatter.with_ghosts(values)

    def function(self, values: FloatArray, name: str = "u") -> fem.Function:
        function = fem.Function(self.dolfinx, name=name)
        function.x.array[:] = self.with_ghosts(values)
        return function

    def global_numbers(self, local: IntArray) -> IntArray:
        numbers = np.add(local, self.span.start, dtype=PETSc.IntType)
        if self.known > self.owned:
            is_ghost = local >= self.owned
            nodes, components = np.divmod(local[is_ghost] - self.owned, self.block)
            numbers[is_ghost] = self._numbers.ghosts[nodes] * self.block + components
        return numbers

    @cached_property
    def dof_cells(self) -> list[tuple[IntArray, IntArray, IntArray]]:
        """The dof-to-cell map. For each field: its owned unknowns (node, component), a cell that
        has each node, and the node's number in that cell."""
        dof_cells = []
        for field in self.fields:
            places = np.ascontiguousarray(field.dofs[:, :, 0])
            first, cells = np.empty(self.owned, np.int32), np.full(self.owned, -1, np.int32)
            nodes = np.empty(self.owned, np.int16)
            given = places, *places.shape, self.owned
            count = Loops().call("find_cells", *given, first, cells, nodes)
            if count == self.owned and field.dofs.shape[2] == 1:
                dof_cells.append((first[:, None], cells, nodes))
            else:
                cells, nodes = cells[:count].copy(), nodes[:count].copy()
                dof_cells.append((field.dofs[cells, nodes], cells, nodes))
        return dof_cells

    def indicator(self, field: int, component: int) -> FloatArray:
        """The vector that is 1 in one component of one field."""
        vector = np.zeros(self.owned)
        vector[self.dof_cells[field][0][:, component]] = 1
        return vector

    def positions(self, field: int = 0) -> FloatArray:
        """The straight positions of a field's owned nodes, in the order of `dof_cells`."""
        _, cells, nodes = self.dof_cells[field]
        return np.einsum(
            "nk,nkx->nx", self.fields[field].nodes[nodes], self.domain.corners_of(cells)
        )

    def noise(self) -> FloatArray:
        """Values that look random. They follow from position, so all numbers of ranks agree."""
        values, dim = np.zeros(self.owned), self.domain.dim
        for field, (dofs, _, _) in enumerate(self.dof_cells):
            seeds = (self.positions(field) / self.domain.extent) @ np.sqrt([2, 3, 5])[:dim] + field
            counts = np.arange(1, dofs.shape[1] + 1)
            values[dofs] = np.sin(1e3 * np.sin(1e4 * seeds[:, None] + counts))
        return values

    def to_cells(self, values: FloatArray) -> CellFunction:
        """A function in the form in which it follows the cells through refinement."""
        carried, local = [], self.with_ghosts(values)
        for field in self.fields:
            degree, dim = field.element.embedded_superdegree, self.domain.dim
            if not field.is_nodal:
                broken = self._broken(field)
                twin = fem.Function(broken.dolfinx)
                twin.interpolate(field.of(self.function(values)))
                nodal = twin.x.array[broken.fields[0].dofs]
            elif np.array_equal(field.nodes, nodes := lagrange_nodes(dim, degree)):
                nodal = local.take(field.dofs)
            else:
                nodal = basis_at(field.basis, nodes) @ local[field.dofs]
            carried.append(CellField(degree, nodal))
        return tuple(carried)

    def from_cells(self, function: CellFunction) -> FloatArray | None:
        """The interpolant of that function, or None if it lacks one of this space's fields."""
        if len(function) < len(self.fields):
            return None
        values = np.zeros(self.owned)
        for number, (field, carried) in enumerate(zip(self.fields, function, strict=False)):
            if not field.is_nodal:
                dofs = self.dof_cells[number][0]
                broken = self._broken(field)
                twin, whole = fem.Function(broken.dolfinx), fem.Function(self.dolfinx)
                basis = basis_at(lagrange(self.domain.dim, carried.degree), broken.fields[0].nodes)
                twin.x.array[broken.fields[0].dofs] = basis @ carried.values
                field.of(whole).interpolate(twin)
                values[dofs] = whole.x.array[dofs]
            elif np.array_equal(field.nodes, lagrange_nodes(self.domain.dim, carried.degree)):
                assert carried.values.shape == field.dofs.shape
                put_at(carried.values, field.dofs, values)
            else:
                dofs, cells, nodes = self.dof_cells[number]
                basis = basis_at(lagrange(self.domain.dim, carried.degree), field.nodes)
                values[dofs] = np.einsum("nk,nkc->nc", basis[nodes], carried.values[cells])
        return values

    def _broken(self, field: Field) -> "Space":
        degree, shape = field.element.embedded_superdegree, field.element.reference_value_shape
        return Space(self.domain, simplices.element("DG", self.domain.dim, degree, shape))


def _fields(element: Element, dofs: IntArray, path: tuple[int, ...]) -> Iterator[Field]:
    if not element.is_mixed:
        nodes = element.dim // element.block_size
        yield Field(path, element, dofs.reshape(len(dofs), nodes, element.block_size))
        return
    first = 0
    for index, part in enumerate(element.sub_elements):
        yield from _fields(part, dofs[:, first : first + part.dim], (*path, index))
        first += part.dim
