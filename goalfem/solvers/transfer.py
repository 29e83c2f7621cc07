"""Interpolation between two spaces on one mesh."""

from typing import Any

import numpy as np
from dolfinx import fem

from goalfem.meshes.cells import basis_at
from goalfem.solvers.matrices import from_rows
from goalfem.solvers.spaces import Field, Space


def interpolation(source: Space, target: Space) -> Any:
    """The PETSc matrix that interpolates each field of `source` in that field of `target`."""
    pieces = []
    for number, (old, new) in enumerate(zip(source.fields, target.fields, strict=True)):
        rows, cells, nodes = target.homes[number]
        if old.is_nodal and new.is_nodal:
            table = basis_at(old.basis, new.nodes)
            table[np.abs(table) < 1e-13] = 0
            # Each node's basis functions that do not vanish come first, and the rest is cut off.
            counts = np.count_nonzero(table, axis=1)
            order = np.argsort(table == 0, axis=1, kind="stable")[:, : counts.max()]
            entries = np.take_along_axis(table, order, axis=1).take(nodes, axis=0)
            places = (cells * old.basis.dim)[:, None] + order.take(nodes, axis=0)
            kept = entries != 0
            columns = old.dofs.reshape(-1, rows.shape[1]).take(places[kept], axis=0)
            rows = np.repeat(rows, counts.take(nodes), axis=0)
            pieces.append((rows, columns, np.repeat(entries[kept], rows.shape[1])))
        else:
            pieces.append(_by_dolfinx(source, old, target, new))
    rows, columns, entries = (np.concatenate([p[i].ravel() for p in pieces]) for i in range(3))
    if len(pieces) > 1 or target.block > 1 or not target.fields[0].is_nodal:
        order = np.argsort(rows, kind="stable")
        columns, entries = columns[order], entries[order]
    starts = np.append(0, np.cumsum(np.bincount(rows, minlength=target.owned)))
    return from_rows(target, source.owned, starts, source.global_numbers.take(columns), entries)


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
