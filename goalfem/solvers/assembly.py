"""A bilinear form's matrix.

DOLFINx sorts out a pattern and then searches it for each entry, which takes several times as long
as to compute the entries. Here one pass over the rows calls the form's kernels and sums them up.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc
from scipy import sparse

from goalfem import parallel
from goalfem.native.loops import Loops
from goalfem.solvers.matrices import from_blocks
from goalfem.solvers.spaces import Space

_KINDS = (fem.IntegralType.cell, fem.IntegralType.exterior_facet)  # in the compiled form's order
# Of a cell's least diagonal entry. For quadratics on right triangles half of all entries are less.
_NOISE = 2e-15


def assembled(form: fem.Form, space: Space) -> Any:
    """A new PETSc matrix. It has all of its diagonal, but may leave out other zeros."""
    if not _is_by_cell(form, space):
        matrix = petsc.assemble_matrix(form)
        matrix.assemble()
        return matrix
    loops, unknowns = Loops(space.comm), space.unknowns[: space.domain.owned]
    in_c, width = _described(loops, form, space), unknowns.shape[1]
    is_shared = np.zeros(len(unknowns), dtype=bool)
    is_shared[np.flatnonzero(unknowns.ravel() >= space.owned) // width] = True
    shared = np.flatnonzero(is_shared)
    matrices = np.empty((len(shared), width, width))
    loops.call("cell_matrices", in_c, shared, len(shared), matrices)
    terms, outer = _posted(space, unknowns[shared], matrices)
    return from_blocks(space, _summed(loops, in_c, is_shared, terms), outer)


def _is_by_cell(form: fem.Form, space: Space) -> bool:
    """Whether the form couples no two cells, and no cell's basis has to be turned."""
    is_turned = space.dolfinx.element.needs_dof_transformations
    is_turned |= form._cpp_object.needs_facet_permutations
    return set(form.integral_types) <= set(_KINDS) and not is_turned


def _described(loops: Loops, form: fem.Form, space: Space) -> Any:
    geometry, integrals = space.domain.mesh.geometry, list(_integrals(loops, form, space))
    members = {
        "integrals": loops.structs("Integral", *integrals),
        "integral_count": len(integrals),
        "constants": fem.pack_constants(form),
        "points": geometry.x,
        "nodes": geometry.dofmaps[0],
        "node_count": geometry.dofmaps[0].shape[1],
        "unknowns": space.unknowns,
        "width": space.unknowns.shape[1],
        "noise": _NOISE if space.block == 1 else 0.0,  # PETSc is quicker on whole blocks
    }
    return loops.structs("Form", members)


def _integrals(loops: Loops, form: fem.Form, space: Space) -> Iterator[dict[str, Any]]:
    """One over facets counts once for each of a cell's facets."""
    code, coefficients = form.ufcx_form, fem.pack_coefficients(form)
    for first, kind in zip(code.form_integral_offsets[0 : len(_KINDS)], _KINDS, strict=True):
        for number in range(form._cpp_object.num_integrals(kind, 0)):
            kernel = code.form_integrals[first + number].tabulate_tensor_float64
            address = int(form.module.ffi.cast("uintptr_t", kernel))
            entities, packed = form._cpp_object.domains(kind, number), coefficients[kind, number]
            for facet in range(1 if entities.ndim == 1 else space.domain.dim + 1):
                rows = np.full(space.domain.owned, -1, dtype=np.int32)
                if entities.ndim == 1:
                    rows[entities] = np.arange(len(entities), dtype=np.int32)
                else:
                    chosen = np.flatnonzero(entities[:, 1] == facet)
                    rows[entities[chosen, 0]] = chosen
                yield {
                    "kernel": loops.ffi.cast("void *", address),
                    "rows": rows,
                    "coefficients": packed,
                    "row_length": packed.shape[1],
                    "facet": facet,
                }


def _posted(
    space: Space, unknowns: np.ndarray, matrices: np.ndarray
) -> tuple[sparse.csr_array, sparse.csr_array | None]:
    """The owned rows of all ranks' matrices: their own columns, and the others by global number."""
    if space.comm.size == 1:
        return sparse.csr_array((space.owned, space.owned)), None
    numbers, width, first = space.global_numbers(unknowns), unknowns.shape[1], space.span.start
    starts = space.comm.allgather(first)
    post = parallel.Post(space.comm, np.searchsorted(starts, numbers.ravel(), side="right") - 1)
    rows = np.repeat(post.send(numbers.ravel()) - first, width)
    columns = post.send(np.repeat(numbers, width, axis=0)).ravel()
    values = post.send(matrices.reshape(-1, width)).ravel()
    is_kept = (values != 0) | (space.block > 1)
    is_own = (columns >= first) & (columns < space.span.stop)
    own, other = is_kept & is_own, is_kept & ~is_own
    return (
        sparse.csr_array((values[own], (rows[own], columns[own] - first)), (space.owned,) * 2),
        sparse.csr_array((values[other], (rows[other], columns[other])), (space.owned, space.size)),
    )


def _summed(
    loops: Loops, form: Any, left_out: np.ndarray, terms: sparse.csr_array
) -> sparse.csr_array:
    size, cells, width = terms.shape[0], len(left_out), form[0].width
    # Memory that is never written costs nothing.
    pool, room = np.empty(cells * width**2), cells * width**2 + terms.nnz + size
    starts, columns, values = np.empty(size + 1, np.int64), np.empty(room, np.int32), np.empty(room)
    given, wanted = (
        loops.structs("Rows", dict(zip(("starts", "columns", "values"), arrays, strict=True)))
        for arrays in (
            (terms.indptr.astype(np.int64), terms.indices.astype(np.int32), terms.data),
            (starts, columns, values),
        )
    )
    work = np.full(3 * size + 8 + (3 + width) * cells, -1, dtype=np.int32)
    loops.call(
        "sum_matrices", form, left_out, cells, size, given, wanted, work, np.zeros(size), pool
    )
    # Given to the constructor, parts of larger arrays would be copied.
    whole = sparse.csr_array((size, size))
    whole.data, whole.indices, whole.indptr = values[: starts[-1]], columns[: starts[-1]], starts
    return whole
