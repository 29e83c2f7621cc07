"""PETSc matrices from compressed rows, and their products with NumPy vectors."""

from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from goalfem import parallel
from goalfem.solvers.spaces import Space


def wrapped(values: np.ndarray, comm: Any, block: int = 1) -> Any:
    """A PETSc vector that shares these owned entries."""
    return PETSc.Vec().createWithArray(values, (len(values), None), block, comm)


def times(matrix: Any, values: np.ndarray, transposed: bool = False) -> np.ndarray:
    product = np.empty(matrix.getLocalSize()[transposed])
    given, result = wrapped(values, matrix.comm), wrapped(product, matrix.comm)
    (matrix.multTranspose if transposed else matrix.mult)(given, result)
    given.destroy()
    result.destroy()
    return product


def from_rows(
    space: Space,
    columns_owned: int,
    starts: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    is_sorted: bool = False,
) -> Any:
    """The matrix with these rows, one for each owned unknown. Columns are global numbers."""
    sizes = ((space.owned, None), (columns_owned, None))
    rows = (*(np.asarray(each, dtype=PETSc.IntType) for each in (starts, columns)), entries)
    if is_sorted and space.comm.size == 1:
        return PETSc.Mat().createAIJWithArrays(sizes, rows, comm=space.comm)  # with no copy
    matrix = PETSc.Mat().create(space.comm)
    matrix.setSizes(sizes, space.block)
    matrix.setType("aij")
    matrix.setPreallocationCSR(rows)
    return matrix


def assembled(form: fem.Form, space: Space) -> Any:
    """A bilinear form's matrix. DOLFINx fills its own rows about twice as fast as PETSc's."""
    if space.block > 1:
        matrix = petsc.assemble_matrix(form)
        matrix.assemble()
        return matrix
    rows = fem.assemble_matrix(form)
    rows.scatter_reverse()
    starts = rows.indptr[: space.owned + 1]
    columns = rows.indices[: starts[-1]]
    if space.comm.size > 1:
        columns = parallel.global_numbers(rows.index_map(1)).astype(PETSc.IntType)[columns]
    return from_rows(space, space.owned, starts, columns, rows.data[: starts[-1]], is_sorted=True)
