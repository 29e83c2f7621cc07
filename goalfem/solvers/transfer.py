"""Interpolation between two spaces on one mesh, and PETSc matrices applied to NumPy vectors."""

from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from goalfem.meshes.cells import basis_at
from goalfem.solvers.spaces import Field, Space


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


def interpolation(source: Space, target: Space) -> Any:
    """The PETSc matrix that interpolates each field of `source` in that field of `target`."""
    pieces = []
    for number, (old, new) in enumerate(zip(source.fields, target.fields, strict=True)):
        rows, cells, nodes = target.homes[number]
        if old.is_nodal and new.is_nodal:
            table = basis_at(old.basis, new.nodes)
            table[np.abs(table) < 1e-13] = 0
            pairs = np.flatnonzero((table != 0)[nodes])
            row, column = np.divmod(pairs, old.basis.dim)
            columns = old.dofs[cells[row], column]
            pieces.append((rows[row], columns, np.repeat(table[nodes[row], column], rows.shape[1])))
        else:
            pieces.append(_by_dolfinx(source, old, target, new))
    rows, columns, entries = (np.concatenate([p[i].ravel() for p in pieces]) for i in range(3))
    if len(pieces) > 1 or target.block > 1 or not target.fields[0].is_nodal:
        order = np.argsort(rows, kind="stable")
        columns, entries = columns[order], entries[order]
    starts = np.append(0, np.cumsum(np.bincount(rows, minlength=target.owned)))
    csr = (
        starts.astype(PETSc.IntType),
        source.global_numbers.astype(PETSc.IntType)[columns],
        entries,
    )
    matrix = PETSc.Mat().create(target.comm)
    matrix.setSizes(((target.owned, None), (source.owned, None)), (target.block, source.block))
    matrix.setType("aij")
    matrix.setPreallocationCSR(csr)
    return matrix


def _by_dolfinx(
    source: Space, old: Field, target: Space, new: Field
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For elements whose unknowns are moments, and change with the orientation of a cell."""
    alone = [Space(source.domain, field.element) for field in (old, new)]
    in_whole = []
    for space, field in zip(alone, (old, new), strict=True):
        in_whole.append(np.zeros(len(space.global_numbers), dtype=np.int64))
        in_whole[-1][space.fields[0].dofs] = field.dofs
    matrix = fem.interpolation_matrix(*(space.dolfinx for space in alone))
    entries = matrix.to_scipy(ghosted=True).tocoo()
    rows = in_whole[1][entries.row]
    kept = (rows < target.owned) & (entries.data != 0)
    return rows[kept], in_whole[0][entries.col[kept]], entries.data[kept]


def interpolated(values: np.ndarray, source: Space, target: Space) -> np.ndarray:
    """One function of `source`, interpolated in `target`, without building the matrix."""
    result, local = np.zeros(target.owned), source.with_ghosts(values)
    for number, (old, new) in enumerate(zip(source.fields, target.fields, strict=True)):
        rows, cells, nodes = target.homes[number]
        if old.is_nodal and new.is_nodal:
            basis = basis_at(old.basis, new.nodes)
            result[rows] = np.einsum("nk,nkc->nc", basis[nodes], local[old.dofs[cells]])
        else:
            function = fem.Function(target.dolfinx)
            new.of(function).interpolate(old.of(source.function(values)))
            result[rows] = function.x.array[rows]
    return result
