"""Interpolation between two spaces on one mesh."""

from typing import Any

import numpy as np
from dolfinx import fem
from scipy import sparse

from goalfem.meshes.cells import basis_at
from goalfem.solvers.matrices import from_rows, padded_rows
from goalfem.solvers.spaces import Field, Space


def interpolation(source: Space, target: Space) -> Any:
    """The PETSc matrix that interpolates each field of `source` in that field of `target`."""
    width = max(field.basis.dim for field in source.fields)
    entries = np.zeros((target.owned, width))
    columns, moments = np.zeros(entries.shape, dtype=np.int32), []
    for number, (old, new) in enumerate(zip(source.fields, target.fields, strict=True)):
        if not (old.is_nodal and new.is_nodal):
            moments.append(_by_dolfinx(source, old, target, new))
            continue
        dofs, cells, nodes = target.homes[number]
        table = basis_at(old.basis, new.nodes)
        table[np.abs(table) < 1e-13] = 0
        if len(target.fields) == target.block == 1:  # the rows are in order
            entries, columns = table.take(nodes, axis=0), source.unknowns.take(cells, axis=0)
        else:
            entries[dofs, : old.basis.dim] = table[nodes, None]
            columns[dofs, : old.basis.dim] = old.dofs[cells].transpose(0, 2, 1)
    rows = sum(moments, start=padded_rows(source.global_numbers(columns), entries, source.size))
    return from_rows(target, rows, source.span)


def _by_dolfinx(source: Space, old: Field, target: Space, new: Field) -> sparse.csr_array:
    """For elements whose unknowns are moments, and change with the orientation of a cell."""
    alone = [Space(source.domain, field.element) for field in (old, new)]
    in_whole = []
    for space, field in zip(alone, (old, new), strict=True):
        in_whole.append(np.zeros(space.known, dtype=np.int64))
        in_whole[-1][space.fields[0].dofs] = field.dofs
    matrix = fem.interpolation_matrix(*(space.dolfinx for space in alone))
    entries = matrix.to_scipy(ghosted=True).tocoo()
    rows = in_whole[1][entries.row]
    kept = (rows < target.owned) & (entries.data != 0)
    columns = source.global_numbers(in_whole[0][entries.col[kept]])
    return sparse.csr_array(
        (entries.data[kept], (rows[kept], columns)), (target.owned, source.size)
    )


def interpolated(values: np.ndarray, source: Space, target: Space) -> np.ndarray:
    """One function of `source`, interpolated in `target`, without building the matrix."""
    result, local = np.zeros(target.owned), source.with_ghosts(values)
    for number, (old, new) in enumerate(zip(source.fields, target.fields, strict=True)):
        rows, cells, nodes = target.homes[number]
        if old.is_nodal and new.is_nodal:
            basis = basis_at(old.basis, new.nodes)
            if np.count_nonzero(abs(basis) > 1e-13) == len(basis):  # it has all those nodes
                result[rows] = local.take(old.dofs[cells, basis.argmax(axis=1).take(nodes)])
                continue
            on_cells = (basis @ local.take(old.dofs)).reshape(-1, rows.shape[1])
            result[rows] = on_cells.take(cells.astype(int) * len(basis) + nodes, axis=0)
        else:
            function = fem.Function(target.dolfinx)
            new.of(function).interpolate(old.of(source.function(values)))
            result[rows] = function.x.array[rows]
    return result
