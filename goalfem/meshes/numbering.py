"""Numbers for the vertices and edges of a distributed mesh, and the spaces that need no more.

DOLFINx takes longer to number the unknowns of a quadratic space than multigrid takes to solve.
"""

from functools import cache
from typing import Any

import basix
import numpy as np
from dolfinx import cpp, fem, graph
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh
from mpi4py import MPI

from goalfem import parallel
from goalfem.meshes.exchange import Exchange
from goalfem.native.loops import Loops


def number_pairs(
    comm: MPI.Comm, cells: np.ndarray, pairs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The vertices (number, end) of these pairs of corners, and the numbers (cell, pair).

    A pair is an edge, or one corner twice. They are numbered as the cells come to them.
    """
    cells, pairs = (np.ascontiguousarray(each, dtype=np.int32) for each in (cells, pairs))
    numbers = np.empty((len(cells), len(pairs)), dtype=np.int32)
    ends = np.empty((numbers.size, 2), dtype=np.int32)
    chains = np.full(cells.max(initial=0) + 1, -1, np.int32), np.empty(numbers.size, np.int32)
    count = Loops(comm).call(
        "number_pairs", cells, *cells.shape, pairs, len(pairs), *chains, ends, numbers
    )
    return ends[:count], numbers


def shared_vertices(vertices: IndexMap) -> np.ndarray:
    """Which of this rank's vertices other ranks have too."""
    exchange = Exchange(vertices)
    return exchange.shared(np.ones(exchange.known)) > 1


def distributed(
    comm: MPI.Comm, count: int, named: np.ndarray, names: np.ndarray
) -> tuple[np.ndarray, IndexMap]:
    """New numbers for so many things, with the ghosts last and else in order; and their map.

    Other ranks may have the `named` things too, under the same rows of `names`.
    """
    if comm.size == 1:
        return np.arange(count, dtype=np.int32), IndexMap(comm, count)
    meeting = parallel.Meeting(comm, names)
    owners = meeting.largest(np.full(len(named), comm.rank, dtype=np.int32))
    is_foreign, is_owned = owners != comm.rank, np.ones(count, dtype=bool)
    ghosts, owners = named[is_foreign], owners[is_foreign]
    is_owned[ghosts], owned = False, count - len(ghosts)
    numbers = np.cumsum(is_owned, dtype=np.int32) - 1
    numbers[ghosts] = np.arange(owned, count)
    known = np.where(
        is_foreign, -1, parallel.count_before(comm, owned) + numbers[named].astype(np.int64)
    )
    is_source = np.bincount(owners, minlength=comm.size) > 0
    is_destination = parallel.swapped(comm, is_source)
    # The sources come first, although DOLFINx calls the argument dest_src.
    neighbours = [np.flatnonzero(flags).astype(np.int32) for flags in (is_source, is_destination)]
    return numbers, IndexMap(comm, owned, neighbours, meeting.largest(known)[is_foreign], owners)


def function_space(mesh: Mesh, element: Any, has_ghosts: bool) -> fem.FunctionSpace:
    """As `fem.functionspace`."""
    if has_ghosts or element.cell != mesh.ufl_cell() or not _is_plain(element):
        return fem.functionspace(mesh, element)
    topology, dim = mesh.topology, mesh.topology.dim
    cells, numbers = topology.connectivity(dim, 0).array.reshape(-1, dim + 1), topology.index_map(0)
    if element.embedded_superdegree == 0:
        cells, numbers = np.arange(len(cells), dtype=np.int32)[:, None], topology.index_map(dim)
    elif element.embedded_superdegree > 1:
        cells, numbers = _lagrange(mesh.comm, cells, numbers, element.basix_element.entity_dofs)
    made, layout = _in_dolfinx(element)
    block, lists = element.block_size, graph.adjacencylist(cells.copy())._cpp_object
    dofmap = cpp.fem.DofMap(layout, numbers, block, lists, block)
    return fem.FunctionSpace(
        mesh, element, cpp.fem.FunctionSpace_float64(mesh._cpp_object, made, dofmap)
    )


def _is_plain(element: Any) -> bool:
    """Whether it is constant on each cell, or of Lagrange's kind with no nodes inside 3D cells."""
    if element.is_mixed or element.is_real or element.element_family != basix.ElementFamily.P:
        return False
    basis = element.basix_element
    if len(basis.value_shape) or element.is_symmetric or not basis.interpolation_is_identity:
        return False
    has_no_faces = basis.degree <= 2 or basis.cell_type == basix.CellType.triangle
    return basis.degree == 0 or (has_no_faces and not element.discontinuous)


def _lagrange(
    comm: MPI.Comm, cells: np.ndarray, vertices: IndexMap, entity_dofs: list[list[list[int]]]
) -> tuple[np.ndarray, IndexMap]:
    """Each cell's unknowns, and their map."""
    names, is_shared = parallel.global_numbers(vertices), shared_vertices(vertices)
    corners, edges = basix.topology(basix.CellType(cells.shape[1] - 1))[:2]
    pairs, nodes = [2 * corner for corner in corners] + edges, entity_dofs[0] + entity_dofs[1]
    if has_inside := len(nodes[-1]) > 1:  # the inside of a triangle counts as a vertex of its own
        cells = np.column_stack([cells, len(names) + np.arange(len(cells), dtype=np.int32)])
        is_shared = np.append(is_shared, np.zeros(len(cells), dtype=bool))
        pairs, nodes = [*pairs, [3, 3]], [*nodes, *entity_dofs[2]]
    ends, unknowns = number_pairs(comm, cells, np.array(pairs))
    named = np.flatnonzero(is_shared.take(ends[:, 0]))
    named = named[is_shared[ends[named, 1]]]
    keys, count = np.sort(names[ends[named]], axis=1), len(ends)
    if has_inside:
        sizes = np.empty(count, dtype=np.int32)
        sizes[unknowns] = list(map(len, nodes))
        firsts, count = np.cumsum(sizes, dtype=np.int32) - sizes, int(sizes.sum())
        unknowns = _unrolled(firsts[unknowns], pairs, nodes, names[cells[:, :-1]])
        which, steps = np.nonzero(np.arange(max(map(len, nodes))) < sizes[named, None])
        named, keys = firsts[named[which]] + steps, np.column_stack([keys[which], steps])
    numbers, index_map = distributed(comm, count, named, keys)
    return numbers.take(unknowns) if index_map.num_ghosts else unknowns, index_map


def _unrolled(
    firsts: np.ndarray, pairs: list[list[int]], nodes: list[list[int]], corners: np.ndarray
) -> np.ndarray:
    """From the first unknown of each pair. An edge's run from its corner of lower number."""
    unknowns = np.empty((len(firsts), sum(map(len, nodes))), dtype=np.int32)
    for (a, b), places, first in zip(pairs, nodes, firsts.T, strict=True):
        steps = np.arange(len(places))
        if a != b:
            steps = np.where(corners[:, [a]] < corners[:, [b]], steps, steps[::-1])
        unknowns[:, places] = first[:, None] + steps
    return unknowns


@cache
def _in_dolfinx(element: Any) -> tuple[Any, Any]:
    made = fem.finiteelement(cpp.mesh.to_type(element.cell.cellname), element, np.float64)
    return made._cpp_object, cpp.fem.create_element_dof_layout(made._cpp_object, [])
