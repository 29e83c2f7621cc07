"""Sums and extremes over all the cells that share a vertex, an edge or a facet, on any ranks."""

import numpy as np

from goalfem import parallel
from goalfem.meshes.dofmaps.numbering import number_sets
from goalfem.meshes.partition.local_mesh import UNSHARED, LocalMesh
from goalfem.typing import FloatArray, IntArray


class SharedParts:
    """The simplices that have these corners in a mesh's cells. All ranks use it together.

    Its methods take values (cell, its part), and give one for each distinct part.
    """

    def __init__(self, mesh: LocalMesh, corners: IntArray) -> None:
        self.vertices, self.of_cells = number_sets(mesh.comm, mesh.cells, corners)
        global_ids = mesh.global_ids[self.vertices]
        self._shared = np.flatnonzero((global_ids != UNSHARED).all(axis=1))
        self._rendezvous = parallel.Rendezvous(mesh.comm, np.sort(global_ids[self._shared], axis=1))

    def largest(self, values: FloatArray) -> FloatArray:
        return self._reduced(np.maximum, -np.inf, values)

    def least(self, values: FloatArray) -> FloatArray:
        return self._reduced(np.minimum, np.inf, values)

    def sum(self, values: FloatArray) -> FloatArray:
        """The values may have further axes."""
        return self._reduced(np.add, 0.0, values)

    def global_ids(self, first: int, step: int) -> IntArray:
        """Numbers so far apart for the parts that several ranks have; `UNSHARED` for the rest."""
        found, numbers = np.full(len(self.vertices), UNSHARED), self._rendezvous.numbers()
        is_shared = self._rendezvous.counts() > 1
        found[self._shared] = np.where(is_shared, first + step * numbers, UNSHARED)
        return found

    def _reduced(self, operation: np.ufunc, start: float, values: FloatArray) -> FloatArray:
        found = np.full((len(self.vertices), *values.shape[2:]), start)
        operation.at(found, self.of_cells, values)
        found[self._shared] = self._rendezvous.reduced(operation, found[self._shared])
        return found
