"""A bilinear form's matrix.

DOLFINx sorts out a pattern and then searches it for each entry, which takes several times as long
as to compute the entries. So it only computes each cell's matrix here, and SciPy sums those up.
"""

from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc
from scipy import sparse

from goalfem import parallel
from goalfem.solvers import cell_matrices
from goalfem.solvers.matrices import from_blocks, padded_rows, split_columns
from goalfem.solvers.spaces import Space

_BATCH_ENTRIES = 2**18
_MOST_BATCHES = 16  # for each, SciPy clears a work array as long as a row


def assembled(form: fem.Form, space: Space) -> Any:
    """A new PETSc matrix. It has all of its diagonal, but may leave out other zeros."""
    if space.block > 1 or not cell_matrices.suits(form, space):
        matrix = petsc.assemble_matrix(form)
        matrix.assemble()
        return matrix
    dofs = space.dolfinx.dofmap.list[: space.domain.owned]
    is_shared = np.zeros(len(dofs), dtype=bool)
    is_shared[np.flatnonzero(dofs.ravel() >= space.owned) // dofs.shape[1]] = True
    count = min(1 + dofs.size * dofs.shape[1] // _BATCH_ENTRIES, _MOST_BATCHES)
    batches = [*np.array_split(np.flatnonzero(~is_shared), count), np.flatnonzero(is_shared)]
    matrices = cell_matrices.CellMatrices(form, space, batches)

    rows, terms = _posted(space, dofs[is_shared], matrices.of(count))
    terms, others = split_columns(terms, space.span)
    others = others.tocoo()
    outer = sparse.csr_array(
        (others.data, (rows[others.row], others.col)), (space.owned, space.size)
    )
    inner = _summed(matrices, [dofs.take(cells, axis=0) for cells in batches[:-1]], rows, terms)
    return from_blocks(space, _with_diagonal(inner), outer)


def _posted(
    space: Space, dofs: np.ndarray, entries: np.ndarray
) -> tuple[np.ndarray, sparse.csr_array]:
    """Give each row of these cells' matrices to its owner. Columns arrive as global numbers."""
    numbers, width = space.global_numbers(dofs), dofs.shape[1]
    starts = space.comm.allgather(space.span.start)
    post = parallel.Post(space.comm, np.searchsorted(starts, numbers.ravel(), side="right") - 1)
    columns, values = post.send(np.repeat(numbers, width, axis=0)), post.send(entries)
    return post.send(numbers.ravel()) - space.span.start, padded_rows(columns, values, space.size)


def _summed(
    matrices: cell_matrices.CellMatrices,
    dofs: list[np.ndarray],
    rows: np.ndarray,
    terms: sparse.csr_array,
) -> sparse.csr_array:
    """The sum of the batches' matrices, and of `terms`, each of which adds to one of the `rows`.

    Unknowns are numbered as the cells come to them. So going backwards, each batch completes a
    run of rows, and few terms have to wait for a later one.
    """
    size, width = terms.shape[1], dofs[0].shape[1]
    bounds = [0, *np.maximum.accumulate([some.max(initial=-1) + 1 for some in dofs[:-1]]), size]
    # Memory that is never written costs nothing.
    end = room = terms.nnz + width * sum(some.size for some in dofs)
    values, columns = np.empty(room), np.empty(room, dtype=np.int32)
    starts = np.full(size + 1, room, dtype=np.int32 if room < 2**31 else np.int64)
    for batch in reversed(range(len(dofs))):
        low, high = bounds[batch : batch + 2]
        new = padded_rows(np.repeat(dofs[batch], width, axis=0), matrices.of(batch), size)
        rows, terms = np.append(dofs[batch], rows), sparse.vstack([new, terms], format="csr")
        is_due = rows >= low
        counts = np.append(np.int32(0), np.cumsum(is_due, dtype=np.int32))
        adding = (np.ones(counts[-1]), rows[is_due] - np.int32(low), counts)
        run = sparse.csc_array(adding, (high - low, len(rows))).tocsr() @ terms
        run.sort_indices()
        end -= run.nnz
        values[end : end + run.nnz], columns[end : end + run.nnz] = run.data, run.indices
        starts[low:high] = end + run.indptr[:-1].astype(starts.dtype)
        waiting = np.flatnonzero(~is_due)
        rows, terms = rows[waiting], terms[waiting]
    # Given to the constructor, parts of larger arrays would be copied.
    whole = sparse.csr_array((size, size))
    whole.data, whole.indices, whole.indptr = values[end:], columns[end:], starts - end
    return whole


def _with_diagonal(matrix: sparse.csr_array) -> sparse.csr_array:
    if len(missing := np.flatnonzero(matrix.diagonal() == 0).astype(matrix.indices.dtype)):
        matrix = matrix + sparse.csr_array(
            (np.ones(len(missing)), (missing, missing)), matrix.shape
        )
        matrix[missing, missing] = 0.0
    return matrix
