"""Each cell's own matrix of a bilinear form, a batch of cells at a time.

DOLFINx runs the form's kernels as those of a linear form with an unknown for each matrix entry.
"""

from functools import cache
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import cpp, fem, graph
from dolfinx.common import IndexMap
from mpi4py import MPI

from goalfem.meshes.simplices import CELL_NAMES
from goalfem.solvers.spaces import Space

_KINDS = (fem.IntegralType.cell, fem.IntegralType.exterior_facet)  # in the compiled form's order
_NOISE = 2e-15  # of a cell's least diagonal entry


def suits(form: fem.Form, space: Space) -> bool:
    """Whether the form couples no two cells, and no cell's basis has to be turned."""
    is_by_cell = set(form.integral_types) <= set(_KINDS)
    return is_by_cell and not space.dolfinx.element.needs_dof_transformations


class CellMatrices:
    """Each owned cell is in one of the `batches`."""

    def __init__(self, form: fem.Form, space: Space, batches: list[np.ndarray]) -> None:
        self._form, self._sizes, self._width = form, list(map(len, batches)), space.element.dim
        self._batch_of, places = np.zeros((2, len(space.dolfinx.dofmap.list)), dtype=np.int32)
        for number, cells in enumerate(batches):
            self._batch_of[cells], places[cells] = number, np.arange(len(cells))
        element, layout = _entries_element(space.domain.dim, block := self._width**2)
        numbers = IndexMap(MPI.COMM_SELF, max(self._sizes))
        cells = graph.adjacencylist(places[:, None])._cpp_object
        dofmap = cpp.fem.DofMap(layout, numbers, block, cells, block)
        self._space = cpp.fem.FunctionSpace_float64(form.mesh, element, dofmap)
        self._constants, self._coefficients = fem.pack_constants(form), fem.pack_coefficients(form)
        self._integrals = [
            (
                kind,
                number,
                entities,
                self._batch_of[entities if entities.ndim == 1 else entities[:, 0]],
            )
            for kind in form.integral_types
            for number in range(form._cpp_object.num_integrals(kind, 0))
            for entities in [form._cpp_object.domains(kind, number)]
        ]

    def of(self, batch: int) -> np.ndarray:
        """The rows of all that batch's matrices. Entries that are only round-off are zero."""
        entries = np.zeros((self._sizes[batch], self._width**2))
        integrals: dict[Any, list] = {}
        coefficients = {}
        for kind, number, entities, batches in self._integrals:
            chosen = np.flatnonzero(batches == batch)
            kernel = (
                number,
                self._kernel(kind, number),
                entities[chosen].ravel(),
                np.empty(0, np.int8),
            )
            integrals.setdefault(kind, []).append(kernel)
            packed = self._coefficients[kind, number]
            coefficients[kind, number] = packed[chosen] if packed.size else packed
        is_turned = self._form._cpp_object.needs_facet_permutations
        linear = cpp.fem.Form_float64(
            [self._space], integrals, [], [], is_turned, [], self._form.mesh
        )
        cpp.fem.assemble_vector(entries.reshape(-1), linear, self._constants, coefficients)
        # For quadratics on right triangles that is half of them, which halves each product's cost.
        sizes = np.abs(entries)
        least = np.ascontiguousarray(sizes[:, :: self._width + 1].T).min(axis=0)
        entries *= sizes >= _NOISE * least[:, None]
        return entries.reshape(-1, self._width)

    def _kernel(self, kind: Any, number: int) -> int:
        code = self._form.ufcx_form
        integral = code.form_integrals[code.form_integral_offsets[_KINDS.index(kind)] + number]
        return int(self._form.module.ffi.cast("uintptr_t", integral.tabulate_tensor_float64))


@cache
def _entries_element(dim: int, entries: int) -> tuple[Any, Any]:
    """DOLFINx's element for so many numbers on each cell, and its layout."""
    name = CELL_NAMES[dim]
    constants = basix.ufl.element("DG", name, 0, shape=(entries,))
    element = fem.finiteelement(cpp.mesh.to_type(name), constants, np.float64)._cpp_object
    return element, cpp.fem.create_element_dof_layout(element, [])
