"""A distributed mesh as plain arrays, which are cheap to refine and to move between ranks."""

from dataclasses import dataclass

import basix.ufl
import numpy as np
import ufl
from dolfinx import cpp, fem, graph, la
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh
from mpi4py import MPI

from goalfem import parallel
from goalfem.meshes import simplices

ALONE = -1


@dataclass(frozen=True)
class Sketch:
    """One rank's own cells, by the numbers of its own points.

    A point that other ranks may have too has the same name on all of them. The rest are `ALONE`.
    """

    comm: MPI.Comm
    points: np.ndarray
    cells: np.ndarray
    names: np.ndarray

    @staticmethod
    def of(mesh: Mesh) -> "Sketch":
        geometry, dim = mesh.geometry, mesh.topology.dim
        numbers = geometry.index_map()
        copies = la.vector(numbers)
        copies.array[numbers.size_local :] = 1
        copies.scatter_reverse(la.InsertMode.add)
        names = np.where(copies.array > 0, parallel.global_numbers(numbers), ALONE)
        cells = geometry.dofmaps[0][: mesh.topology.index_map(dim).size_local]
        return Sketch(mesh.comm, np.ascontiguousarray(geometry.x[:, :dim]), cells, names)

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    def moved(self, post: parallel.Post) -> "Sketch":
        """The sketch once that post has delivered the cells."""
        comm, names = self.comm, self.names.copy()
        alone = np.flatnonzero(names == ALONE)
        last_name = max(comm.allgather(names.max(initial=ALONE)))
        names[alone] = last_name + 1 + (comm.exscan(len(alone)) or 0) + np.arange(len(alone))
        arrived = post.send(names[self.cells])
        names, cells = np.unique(arrived, return_inverse=True)
        points = np.empty((len(names), self.dim))
        points[cells] = post.send(self.points.take(self.cells, axis=0))
        names[parallel.Meeting(comm, names[:, None]).counts == 1] = ALONE
        return Sketch(comm, points, cells.astype(np.int32), names)

    def mesh(self) -> Mesh:
        """The DOLFINx mesh, with the cells in this order and no ghost cells."""
        comm, flat = self.comm, self.cells.ravel()
        # Points are numbered as the cells come to them, so that neighbours lie close in memory.
        places, first = np.arange(len(flat), dtype=np.int32), np.empty(len(self.points), np.int32)
        first[flat[::-1]] = places[::-1]
        used = flat[first.take(flat) == places]
        named = used[self.names[used] != ALONE]
        meeting = parallel.Meeting(comm, self.names[named, None])
        owners = meeting.largest(np.full(len(named), comm.rank, dtype=np.int32))
        is_ghost = np.zeros(len(self.points), dtype=bool)
        is_ghost[named] = is_foreign = owners != comm.rank
        order = np.append(used[~is_ghost[used]], named[is_foreign])
        numbers = np.empty(len(self.points), dtype=np.int32)
        numbers[order] = np.arange(len(order), dtype=np.int32)

        owned = len(order) - np.count_nonzero(is_foreign)
        start = comm.exscan(owned) or 0
        known = np.where(is_foreign, -1, start + numbers[named].astype(np.int64))
        vertices = _index_map(comm, owned, meeting.largest(known)[is_foreign], owners[is_foreign])
        return _assembled(comm, vertices, self.points.take(order, axis=0), numbers.take(self.cells))


def _index_map(comm: MPI.Comm, owned: int, ghosts: np.ndarray, owners: np.ndarray) -> IndexMap:
    is_source = np.bincount(owners, minlength=comm.size) > 0
    is_destination = np.array(comm.alltoall(is_source.tolist()))
    # The sources come first, although DOLFINx calls the argument dest_src.
    neighbours = [np.flatnonzero(flags).astype(np.int32) for flags in (is_source, is_destination)]
    return IndexMap(comm, owned, neighbours, ghosts, owners)


def _assembled(comm: MPI.Comm, vertices: IndexMap, points: np.ndarray, cells: np.ndarray) -> Mesh:
    """`create_mesh` would find and renumber all this again, which takes longer than a solve."""
    dim, cell_numbers = points.shape[1], IndexMap(comm, len(cells))
    element = basix.ufl.element("Lagrange", simplices.CELL_NAMES[dim], 1, shape=(dim,))
    topology = cpp.mesh.Topology(
        cpp.mesh.to_type(simplices.CELL_NAMES[dim]),
        vertices,
        cell_numbers,
        graph.adjacencylist(cells)._cpp_object,
        parallel.global_numbers(cell_numbers),
    )
    geometry = cpp.mesh.Geometry_float64(
        vertices,
        cells,
        fem.coordinate_element(element.basix_element)._cpp_object,
        points,
        parallel.global_numbers(vertices),
    )
    return Mesh(cpp.mesh.Mesh_float64(comm, topology, geometry), ufl.Mesh(element))
