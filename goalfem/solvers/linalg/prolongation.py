"""Interpolation between two spaces on one mesh."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from goalfem.meshes.core.cell_data import basis_at
from goalfem.solvers.linalg.matrices import IndexedRows, from_indexed_rows
from goalfem.solvers.spaces.space import Space
from goalfem.typing import FloatArray, IntArray


def interpolation(source: Space, target: Space) -> PETSc.Mat:
    """The PETSc matrix that interpolates each field of `source` in that field of `target`."""
    parts = [
        (_by_nodes if old.is_nodal and new.is_nodal else _by_dolfinx)(source, target, number)
        for number, (old, new) in enumerate(zip(source.fields, target.fields, strict=True))
    ]
    rows, values, columns = zip(*parts, strict=True)
    return from_indexed_rows(target, _joined(rows, values), _joined(rows, columns), source.span)


def _by_nodes(
    source: Space, target: Space, field: int
) -> tuple[IntArray, IndexedRows, IndexedRows]:
    """A field's rows, their values and their columns."""
    old, (dofs, cells, nodes) = source.fields[field], target.dof_cells[field]
    table, count = basis_at(old.basis, target.fields[field].nodes), dofs.shape[1]
    table[np.abs(table) < 1e-13] = 0
    numbers = source.global_numbers(old.dofs).transpose(0, 2, 1).reshape(-1, old.basis.dim)
    if count > 1:
        cells = (count * cells[:, None] + np.arange(count, dtype=np.int32)).ravel()
        nodes = np.repeat(nodes, count)
    return dofs.ravel(), IndexedRows(table, nodes), IndexedRows(numbers, cells)


def _by_dolfinx(
    source: Space, target: Space, field: int
) -> tuple[IntArray, IndexedRows, IndexedRows]:
    """The same where unknowns are moments, and change with the orientation of a cell."""
    alone, in_whole = [], []
    for whole in (source, target):
        alone.append(space := Space(whole.domain, whole.fields[field].element))
        in_whole.append(np.zeros(space.known, dtype=np.int64))
        in_whole[-1][space.fields[0].dofs] = whole.fields[field].dofs
    matrix = fem.interpolation_matrix(*(space.dolfinx for space in alone))
    entries = matrix.to_scipy(ghosted=True).tocsr()
    rows = np.flatnonzero(in_whole[1] < target.owned)
    entries = entries[rows]
    entries.eliminate_zeros()
    lengths = np.diff(entries.indptr)
    is_set = np.arange(lengths.max(initial=1)) < lengths[:, None]
    values, columns = np.zeros(is_set.shape), np.full(is_set.shape, -1)
    values[is_set] = entries.data
    columns[is_set] = source.global_numbers(in_whole[0][entries.indices])
    in_order = np.arange(len(rows))
    return in_whole[1][rows], IndexedRows(values, in_order), IndexedRows(columns, in_order)


def _joined(rows: Sequence[IntArray], parts: Sequence[IndexedRows]) -> IndexedRows:
    """All fields' rows in order, from one table that is padded with zeros."""
    if len(parts) == 1 and (rows[0][1:] > rows[0][:-1]).all():
        return parts[0]
    width = max(part.table.shape[1] for part in parts)
    tables = [np.pad(part.table, ((0, 0), (0, width - part.table.shape[1]))) for part in parts]
    chosen, first = np.empty(sum(map(len, rows)), dtype=np.int32), 0
    for own, part in zip(rows, parts, strict=True):
        chosen[own], first = part.chosen + np.int32(first), first + len(part.table)
    return IndexedRows(np.concatenate(tables), chosen)


def interpolated(values: FloatArray, source: Space, target: Space) -> FloatArray:
    """One function of `source`, interpolated in `target`, without building the matrix."""
    result, local = np.zeros(target.owned), source.with_ghosts(values)
    for number, (old, new) in enumerate(zip(source.fields, target.fields, strict=True)):
        rows, cells, nodes = target.dof_cells[number]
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
