"""A bilinear form's matrix.

DOLFINx sorts out a pattern and then searches it for each entry, which takes several times as long
as to compute the entries. Here one pass over the rows calls the form's kernels and sums them up.
"""

import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from goalfem import parallel, progress
from goalfem.dolfinx_api.forms import is_by_cell, kernels
from goalfem.meshes.core import simplices
from goalfem.meshes.dofmaps.numbering import function_space
from goalfem.native.loops import Loops
from goalfem.solvers.forms import compilation
from goalfem.solvers.linalg import constant_coefficients, index_limit
from goalfem.solvers.linalg.matrices import Rows, from_blocks
from goalfem.solvers.spaces.space import Space
from goalfem.typing import BoolArray, FloatArray, IntArray

if TYPE_CHECKING:
    from cffi import FFI

# Of a cell's least diagonal entry. For quadratics on right triangles half of all entries are less.
_NOISE = 2e-15
_MOST_PLACES = 2**31 - 1  # the C loop counts the unknowns of all cells in 32 bits


class _Terms(NamedTuple):
    """Entries in the order of their rows."""

    rows: IntArray
    columns: IntArray
    values: FloatArray


_NO_TERMS = _Terms(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))


def derivative_of(
    form: ufl.Form, u: fem.Function, space: Space, rule: int
) -> Callable[[], PETSc.Mat] | None:
    """What assembles a linear form's derivative by u, as it then stands. None if that is zero."""
    if not constant_coefficients.suits(space) or not compilation.has_constant_coefficients(form, u):
        compiled = compilation.compile_form(form, rule, by=u)
        return None if compiled is None else lambda: assembled(compiled, space)
    in_cells, on_facets = coefficients_and_facet_terms(form, u, space, rule)

    @progress.doing("assembling a matrix")
    def assemble() -> PETSc.Mat:
        loops, cells = Loops(space.comm), np.arange(space.domain.owned)
        values = cell_matrices(loops, coefficients_struct(loops, in_cells, space), cells)
        own = constant_coefficients.integrals(loops, values, cells, space, rule)
        return _matrix(loops, form_struct(loops, on_facets, space, *own), space)

    return assemble


def coefficients_and_facet_terms(
    form: ufl.Form, u: fem.Function, space: Space, rule: int
) -> tuple[fem.Form | None, fem.Form | None]:
    """As `compilation` gives them."""
    domain = space.domain
    element = simplices.element("DG", domain.dim, 0, (space.block, 1 + domain.dim))
    frozen = function_space(domain.mesh, element, domain.has_ghosts)
    return compilation.coefficients_and_facet_terms(form, u, frozen, rule)


def coefficients_struct(loops: Loops, form: fem.Form | None, space: Space) -> "FFI.CData":
    """For the first of those two, whose `cell_matrices` are the coefficients."""
    made = form_struct(loops, form, space)
    made[0].width, made[0].noise = space.block * (1 + space.domain.dim), 0.0
    return made


def cell_matrices(loops: Loops, form: "FFI.CData", cells: IntArray) -> FloatArray:
    matrices = np.empty((len(cells), form[0].width, form[0].width))
    loops.call("cell_matrices", form, cells.astype(np.int64, copy=False), len(cells), matrices)
    return matrices


def cells_at_facets(form: fem.Form | None) -> IntArray:
    """Those that a form over outer facets has a matrix for, some of them twice."""
    cells = () if form is None else (each.entities[:, 0] for each in kernels(form))
    return np.concatenate([np.empty(0, np.int64), *cells])


def of_cells(matrices: FloatArray, space: Space) -> PETSc.Mat:
    """The sum of a matrix for each owned cell."""
    loops, entries = Loops(space.comm), space.unknowns.shape[1] ** 2
    integral = {
        "kernel": loops.address("given_matrix"),
        "rows": np.arange(len(matrices), dtype=np.int32),
        "coefficients": matrices,
        "row_length": entries,
        "tables": np.array([entries], dtype=np.int32),
    }
    return _matrix(loops, form_struct(loops, None, space, integral), space)


@progress.doing("assembling a matrix")
def assembled(form: fem.Form, space: Space) -> PETSc.Mat:
    """A new PETSc matrix. It has all of its diagonal, but may leave out other zeros."""
    if not is_by_cell(form) or space.dolfinx.element.needs_dof_transformations:
        return assembled_by_dolfinx(form)
    loops = Loops(space.comm)
    return _matrix(loops, form_struct(loops, form, space), space)


def _matrix(loops: Loops, in_c: "FFI.CData", space: Space) -> PETSc.Mat:
    unknowns = space.unknowns[: space.domain.owned]
    index_limit.check_entries(space.comm, unknowns.size, _MOST_PLACES)
    width = unknowns.shape[1]
    is_shared, terms, outer = np.zeros(len(unknowns), dtype=bool), _NO_TERMS, None
    if space.comm.size > 1:
        is_shared[np.flatnonzero(unknowns.ravel() >= space.owned) // width] = True
        shared = np.flatnonzero(is_shared)
        matrices = cell_matrices(loops, in_c, shared)
        terms, outer = _sent_to_owners(space, unknowns[shared], matrices)
    inner = _summed(loops, in_c, space.owned, is_shared, terms)
    return from_blocks(space, space.owned, inner, outer)


def assembled_by_dolfinx(form: fem.Form | None) -> PETSc.Mat:
    from dolfinx.fem import petsc  # it is slow to import

    if form is not None:
        _check_pattern(form)
    matrix = petsc.assemble_matrix(form)
    matrix.assemble()
    return matrix


def _check_pattern(form: fem.Form) -> None:
    """Entries are counted only if coupling each cell to all its neighbours would give too many."""
    comm, dofmaps = form.mesh.comm, [space.dofmaps[0] for space in form.function_spaces]
    block = math.prod(dofmap.index_map_bs for dofmap in dofmaps)
    cells, widths = len(dofmaps[0].map()), [dofmap.map().shape[1] for dofmap in dofmaps]
    at_most = cells * (form.mesh.topology.dim + 2) * math.prod(widths) * block
    if parallel.anywhere(comm, at_most > index_limit.MOST_ENTRIES):
        pattern = fem.create_sparsity_pattern(form)
        pattern.finalize()
        starts = pattern.graph[1]  # the rows of ghosts come last, and go to their owners
        index_limit.check_entries(comm, int(starts[dofmaps[0].index_map.size_local]) * block)


def form_struct(
    loops: Loops, form: fem.Form | None, space: Space, *more: dict[str, object]
) -> "FFI.CData":
    domain = space.domain
    geometry = domain.mesh.geometry
    nodes = geometry.dofmaps[0] if domain.is_curved else domain.vertices  # DOLFINx copies them
    integrals = [*more, *(() if form is None else _integrals(loops, form, space))]
    members = {
        "integrals": loops.structs("Integral", *integrals),
        "integral_count": len(integrals),
        "constants": np.empty(0) if form is None else fem.pack_constants(form),
        "points": geometry.x,
        "nodes": nodes,
        "node_count": nodes.shape[1],
        "unknowns": space.unknowns,
        "width": space.unknowns.shape[1],
        "block": space.block,
        "noise": _NOISE if space.block == 1 else 0.0,  # PETSc is quicker on whole blocks
    }
    return loops.structs("Form", members)


def _integrals(loops: Loops, form: fem.Form, space: Space) -> Iterator[dict[str, object]]:
    """One over facets counts once for each of a cell's facets."""
    for address, entities, packed in kernels(form):
        for facet in range(1 if entities.ndim == 1 else space.domain.dim + 1):
            rows = np.full(space.domain.owned, -1, dtype=np.int32)
            if entities.ndim == 1:
                rows[entities] = np.arange(len(entities), dtype=np.int32)
            else:
                chosen = np.flatnonzero(entities[:, 1] == facet)
                rows[entities[chosen, 0]] = chosen
            yield {
                "kernel": loops.pointer(address),
                "rows": rows,
                "coefficients": packed,
                "row_length": packed.shape[1],
                "facet": facet,
            }


def _sent_to_owners(space: Space, unknowns: IntArray, matrices: FloatArray) -> tuple[_Terms, Rows]:
    """The owned rows of all ranks' matrices: their own columns, and the others by global number."""
    numbers, width = space.global_numbers(unknowns).astype(np.int64), unknowns.shape[1]
    first, starts = space.span.start, parallel.from_each(space.comm, space.span.start)
    owners = np.searchsorted(starts, numbers.ravel(), side="right") - 1
    all_to_all = parallel.AllToAll(space.comm, owners)
    rows = all_to_all.send(numbers.ravel()) - first
    order = np.argsort(rows, kind="stable")
    rows = np.repeat(rows[order], width)
    columns = all_to_all.send(np.repeat(numbers, width, axis=0))[order].ravel()
    values = all_to_all.send(matrices.reshape(-1, width))[order].ravel()
    is_kept = (values != 0) | (space.block > 1)
    is_own = (columns >= first) & (columns < space.span.stop)
    own, other = is_kept & is_own, is_kept & ~is_own
    return (
        _Terms(rows[own], columns[own] - first, values[own]),
        Rows.summing(space.owned, rows[other], columns[other], values[other]),
    )


def _summed(loops: Loops, form: "FFI.CData", size: int, left_out: BoolArray, terms: _Terms) -> Rows:
    cells, width, count = len(left_out), form[0].width, len(terms.rows)
    pool, whole = (
        np.empty(cells * width**2),
        Rows.blank(size, cells * width**2 + count + size * form[0].block),
    )
    given = loops.structs("Terms", {**terms._asdict(), "count": count})
    wanted = loops.structs("Rows", whole._asdict())
    work = np.full(3 * size + loops.lanes + (3 + width) * cells, -1, dtype=np.int32)
    rows = np.zeros(size * form[0].block)
    loops.call("sum_matrices", form, left_out, cells, size, given, wanted, work, rows, pool)
    return whole
