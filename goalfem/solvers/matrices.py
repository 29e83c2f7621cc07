"""PETSc matrices from compressed rows, and their products with NumPy vectors."""

from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from goalfem.solvers.options import in_database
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


def columns_of(matrix: Any, space: Space, unknowns: np.ndarray) -> Any:
    """A new matrix of the columns of these owned unknowns."""
    rows = PETSc.IS().createStride(space.owned, space.span.start, 1, space.comm)
    return matrix.createSubMatrix(
        rows, PETSc.IS().createGeneral(space.global_numbers(unknowns), space.comm)
    )


def padded_rows(columns: np.ndarray, entries: np.ndarray, width: int) -> sparse.csr_array:
    """The matrix with so many columns whose rows are these, less the zeros. It takes them over."""
    index = np.int32 if max(entries.size, width) < 2**31 else np.int64
    starts = np.arange(len(entries) + 1, dtype=index) * entries.shape[1]
    arrays = entries.ravel(), columns.ravel().astype(index, copy=False), starts
    matrix = sparse.csr_array(arrays, (len(entries), width))
    matrix.eliminate_zeros()
    return matrix.copy()  # else it keeps the room that the zeros took


def _split_columns(rows: sparse.csr_array, own: range) -> tuple[sparse.csr_array, sparse.csr_array]:
    """A matrix's `own` columns, counted from their first; and the others. It is taken over."""
    foreign = np.flatnonzero((rows.indices < own.start) | (rows.indices >= own.stop))
    places = np.searchsorted(rows.indptr, foreign, "right") - 1, rows.indices[foreign]
    outer = sparse.csr_array((rows.data[foreign], places), rows.shape)
    if len(foreign):
        rows.data[foreign] = 0
        rows.eliminate_zeros()
    rows.indices -= own.start
    arrays = rows.data, rows.indices, rows.indptr
    return sparse.csr_array(arrays, (rows.shape[0], len(own))), outer


def from_rows(space: Space, rows: sparse.csr_array, own_columns: range) -> Any:
    """The matrix with a row for each owned unknown. It takes over `rows`, of global columns."""
    inner, outer = (rows, None) if space.comm.size == 1 else _split_columns(rows, own_columns)
    inner.sort_indices()
    return from_blocks(space, inner, outer)


def from_blocks(space: Space, inner: sparse.csr_array, outer: sparse.csr_array | None) -> Any:
    """The matrix that shares the arrays of these two, whose rows are sorted.

    `inner` has this rank's own columns, counted from its first, and `outer` any other rank's.
    """
    sizes, arrays = [(size, None) for size in inner.shape], _arrays(inner)
    if outer is not None:
        arrays = arrays, _arrays(outer)
    # Rows of one pattern are rare without blocks, and PETSc would look for them and run slower.
    with in_database({"mat_no_inode": ""} if space.block == 1 else {}):
        return PETSc.Mat().createAIJWithArrays(sizes, arrays, space.block, space.comm)


def _arrays(rows: sparse.csr_array) -> tuple[Any, ...]:
    starts, columns = (np.asarray(each, PETSc.IntType) for each in (rows.indptr, rows.indices))
    return starts, columns, rows.data
