"""A symmetric scalar form's matrix, for coefficients that are constant on each cell, unassembled.

On a straight cell with the Jacobian J, the diffusion C and the reaction c, the matrix is::

    K = sum_ab G_ab D_a' D_b + g D_0' D_0,    G = |J| J^-1 C J^-T,    g = |J| c

D_0 takes a function on the reference cell to its moments against orthonormal polynomials, and D_a
its derivatives. So a cell keeps only its factors G and g, and a product with K takes less time than
to read K from memory. Several cells share each vector instruction, as in step-37 of deal.II's
tutorial. Curved cells and facets keep their own matrices.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING, NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from goalfem import parallel
from goalfem.meshes.core import simplices
from goalfem.meshes.core.cell_data import basis_at, lagrange
from goalfem.native.loops import Loops
from goalfem.solvers.forms import compilation
from goalfem.solvers.linalg import assembly, constant_coefficients
from goalfem.solvers.linalg.matrices import decouple
from goalfem.solvers.spaces.space import Space
from goalfem.typing import BoolArray, Element, FloatArray, IntArray

if TYPE_CHECKING:
    from cffi import FFI

_NEEDS_VALUES = 2  # as `cell_factors` gives it
_MOST_CURVED = 0.25  # of the cells. Their own matrices are slower to multiply by than the sum is.
_SYMMETRY_TOLERANCE = 1e-13  # of a cell matrix's largest entry


class _Reference(NamedTuple):
    moments: FloatArray
    """The rows of D_1 to D_dim, and of D_0 if there is a reaction."""
    modes: int
    """How many rows each derivative has."""
    matrices: FloatArray
    """What each factor multiplies."""


@dataclass(frozen=True, eq=False)
class MatrixFree:
    """A matrix, as petsc4py takes one. All ranks use it together."""

    space: Space
    loops: Loops
    cells: "FFI.CData"
    factors: FloatArray
    """(group of cells, factor, cell in the group)"""
    reference: _Reference
    others: IntArray
    """The cells that have `other_matrices`, in place of their factors or besides."""
    other_matrices: FloatArray
    diagonal: FloatArray
    assemble: Callable[[], PETSc.Mat]
    fixed: IntArray
    """The owned unknowns whose rows and columns have only their diagonal."""

    def in_petsc(self) -> PETSc.Mat:
        sizes = self.space.owned, self.space.size
        return PETSc.Mat().createPython((sizes, sizes), self, self.space.comm).setUp()

    def mult(self, _: PETSc.Mat, given: PETSc.Vec, product: PETSc.Vec) -> None:
        space, values, result = self.space, given.array_r, product.array_w
        if (on_fixed := values[self.fixed]).any():
            values = values.copy()
            values[self.fixed] = 0
        values = space.with_ghosts(values)
        sums = result if space.known == space.owned else np.empty(space.known)
        sums[:] = 0
        self.loops.call("add_products", self.cells, values, sums)
        if len(self.others):
            unknowns = space.unknowns[self.others]
            terms = np.einsum("cmn,cn->cm", self.other_matrices, values[unknowns])
            np.add.at(sums, unknowns.ravel(), terms.ravel())
        summed = space.ghost_scatter.summed(sums)
        if sums is not result:
            result[:] = summed
        result[self.fixed] = self.diagonal[self.fixed] * on_fixed

    multTranspose = mult  # noqa: N815 (PETSc's name)

    def getDiagonal(self, _: PETSc.Mat, diagonal: PETSc.Vec) -> None:  # noqa: N802 (PETSc's name)
        diagonal.array_w[:] = self.diagonal

    def decoupled(self, fixed: BoolArray) -> "MatrixFree":
        return replace(self, fixed=np.flatnonzero(fixed))

    def assembled(self) -> PETSc.Mat:
        decouple(matrix := self.assemble(), self.space, self.fixed)
        return matrix

    def on_linear_elements(self, linear: Space, fixed: BoolArray) -> PETSc.Mat:
        """The assembled Galerkin matrix P'AP of that subspace."""
        hats = basis_at(lagrange(linear.domain.dim, 1), self.space.fields[0].nodes)
        reference = (hats.T @ self.reference.matrices @ hats).reshape(self.factors.shape[1], -1)
        factors = self.factors.swapaxes(1, 2).reshape(-1, len(reference))[: linear.domain.owned]
        matrices = factors @ reference
        others = hats.T @ self.other_matrices @ hats
        matrices[self.others] += others.reshape(-1, reference.shape[1])
        decouple(matrix := assembly.of_cells(matrices, linear), linear, np.flatnonzero(fixed))
        return matrix


def behind(matrix: PETSc.Mat) -> MatrixFree | None:
    """What a PETSc matrix stands for, if it is not assembled."""
    context = matrix.getPythonContext() if matrix.getType() == "python" else None
    return context if isinstance(context, MatrixFree) else None


def suits(space: Space) -> bool:
    """Whether it is scalar and of degree 2 or more, on mostly straight cells. It is collective."""
    element, domain = space.element, space.domain
    is_scalar = len(space.fields) == 1 and space.block == 1 and space.fields[0].is_nodal
    is_plain = domain.dim > 1 and domain.data.layering is None and not element.discontinuous
    is_complete = is_scalar and element.embedded_subdegree == element.embedded_superdegree
    if not (is_complete and is_plain and element.embedded_superdegree > 1):
        return False
    curved = parallel.total(space.comm, domain.is_cell_curved)
    return curved <= _MOST_CURVED * domain.cell_count


def derivative_of(
    form: ufl.Form, u: fem.Function, space: Space, rule: int, assemble: Callable[[], PETSc.Mat]
) -> PETSc.Mat | None:
    """That of a linear form by u, on a space that `suits`. It is collective.

    None unless it is of the kind above, with a positive diagonal. `assemble` gives it assembled.
    """
    if not compilation.has_constant_coefficients(form, u):
        return None
    domain, loops = space.domain, Loops(space.comm)
    in_cells, on_facets = assembly.coefficients_and_facet_terms(form, u, space, rule)
    coefficients = assembly.coefficients_struct(loops, in_cells, space)
    is_curved = domain.is_cell_curved
    for has_values in (False, True):
        reference = _reference(space.element, has_values)
        shape = -(-domain.owned // loops.lanes), len(reference.matrices), loops.lanes
        given = coefficients, is_curved, domain.owned, domain.dim, has_values
        factors = np.zeros(shape)
        if (fault := loops.call("cell_factors", *given, factors)) != _NEEDS_VALUES:
            break
    if parallel.anywhere(space.comm, bool(fault)):
        return None

    curved = np.flatnonzero(is_curved)
    of_curved = assembly.cell_matrices(loops, coefficients, curved)
    integrals = constant_coefficients.integrals(loops, of_curved, curved, space, rule)
    rest = assembly.form_struct(loops, on_facets, space, *integrals)
    others = np.union1d(curved, assembly.cells_at_facets(on_facets))
    matrices = assembly.cell_matrices(loops, rest, others)
    skew = abs(matrices - matrices.swapaxes(1, 2)).max(axis=(1, 2))
    if parallel.anywhere(space.comm, skew > _SYMMETRY_TOLERANCE * abs(matrices).max(axis=(1, 2))):
        return None

    members = {
        "unknowns": space.unknowns,
        "factors": factors,
        "forward": _in_tiles(reference.moments.T, loops),
        "backward": _in_tiles(reference.moments, loops),
        "count": domain.owned,
        "width": space.element.dim,
        "dim": domain.dim,
        "modes": reference.modes,
        "has_values": has_values,
        "factor_count": len(reference.matrices),
    }
    loops = Loops()  # the last one holds arrays that are no longer needed
    cells, diagonal = loops.structs("Cells", members), np.zeros(space.known)
    diagonals = _in_tiles(np.einsum("knn->kn", reference.matrices), loops)
    loops.call("add_diagonals", cells, diagonals, diagonal)
    np.add.at(diagonal, space.unknowns[others], np.einsum("cnn->cn", matrices))
    diagonal = space.ghost_scatter.summed(diagonal)
    if parallel.anywhere(space.comm, not diagonal.min(initial=np.inf) > 0):
        return None
    parts = cells, factors, reference, others, matrices, diagonal
    return MatrixFree(space, loops, *parts, assemble, fixed=others[:0]).in_petsc()


def _in_tiles(table: FloatArray, loops: Loops) -> FloatArray:
    padded = np.zeros((len(table), table.shape[1] + -table.shape[1] % loops.tile))
    padded[:, : table.shape[1]] = table
    return padded


@cache
def _reference(element: Element, has_values: bool) -> _Reference:
    basis, kind = element.basix_element, basix.PolynomialType.legendre
    dim = basis.points.shape[1]
    points, weights = simplices.gauss_rule(dim, 2 * basis.degree)
    points = np.ascontiguousarray(points[:, 1:])
    functions = basis.tabulate(1, points)[..., 0]
    lower, whole = (
        basix.tabulate_polynomials(kind, basis.cell_type, degree, points) * weights
        for degree in (basis.degree - 1, basis.degree)
    )
    slopes, values = lower @ functions[1:], [whole @ functions[0]] * has_values
    pairs = combinations_with_replacement(range(dim), 2)
    halves = [slopes[a].T @ slopes[b] / (1 + (a == b)) for a, b in pairs]
    matrices = [*(half + half.T for half in halves), *(each.T @ each for each in values)]
    return _Reference(np.vstack([*slopes, *values]), len(lower), np.array(matrices))
