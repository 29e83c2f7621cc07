"""Multigrid over the degree: smoothing in the space itself, and linear elements below it."""

from functools import cached_property
from itertools import combinations
from typing import Any

import basix.ufl
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from goalfem.meshes.simplices import CELL_NAMES
from goalfem.solvers.options import PREFIX
from goalfem.solvers.spaces import Space
from goalfem.solvers.transfer import interpolated, interpolation, wrapped

_DIRECT_BELOW = {1: np.inf, 2: 10_000, 3: 4_000}
COARSE_OPTIONS = {
    "coarse_pc_type": "gamg",
    "coarse_pc_gamg_threshold": 0.02,
    "coarse_pc_gamg_aggressive_coarsening": 1,
    "coarse_pc_gamg_coarse_eq_limit": 400,
    "coarse_pc_gamg_esteig_ksp_max_it": 5,
    "coarse_mg_levels_ksp_type": "richardson",
    "coarse_mg_levels_ksp_max_it": 1,
    "coarse_mg_levels_pc_type": "sor",
}


def suits(space: Space) -> bool:
    """Whether the space contains the continuous linear functions, and has no other field."""
    field = space.fields[0]
    return len(space.fields) == 1 and field.is_nodal and field.element.embedded_subdegree >= 1


def free_motions(space: Space) -> list[np.ndarray]:
    """The constants; and for a vector with a component along each axis, the rotations."""
    dofs = space.homes[0][0]
    motions = [space.indicator(0, component) for component in range(dofs.shape[1])]
    if dofs.shape[1] == space.domain.dim > 1:
        points = space.positions()
        points -= space.comm.allreduce(points.sum(axis=0)) * dofs.shape[1] / space.size
        for i, j in combinations(range(dofs.shape[1]), 2):
            motions.append(np.zeros(space.owned))
            motions[-1][dofs[:, i]], motions[-1][dofs[:, j]] = -points[:, j], points[:, i]
    return motions


class Multigrid:
    """Preconditioners for a matrix, and for one of a higher degree with the same coarse level."""

    def __init__(self, space: Space, matrix: Any, fixed: np.ndarray, symmetric: bool) -> None:
        self._fine, self._matrix, self._symmetric = space, matrix, symmetric
        element = space.element
        if element.embedded_superdegree == 1 and not element.discontinuous:
            self.space, self._fixed = space, fixed
        else:
            cell, shape = CELL_NAMES[space.domain.dim], element.reference_value_shape or None
            self.space = Space(space.domain, basix.ufl.element("Lagrange", cell, 1, shape=shape))
            self._fixed = interpolated(fixed.astype(float), space, self.space) > 0.5
        self._prolongations: dict[int, Any] = {}

    def attach(self, ksp: Any, space: Space) -> None:
        """Make the preconditioner of a solver for a matrix on `space`."""
        if space is self.space:
            ksp.setPC(self._coarse)
            return
        pc = ksp.getPC()
        pc.setType("mg")
        pc.setMGLevels(2)
        pc.setMGInterpolation(1, self._prolongation(space))
        coarse = pc.getMGCoarseSolve()
        coarse.setType("preonly")
        coarse.setPC(self._coarse)
        smoother = pc.getMGSmoother(1)
        smoother.setType("richardson")
        smoother.setTolerances(max_it=1)
        smoother.getPC().setType("sor" if self._symmetric else "bjacobi")

    def offer(self, space: Space, prolongation: Any) -> None:
        """Take over the interpolation from the coarse space, which the caller has made anyway."""
        free = wrapped((~self._fixed).astype(float), space.comm)
        prolongation.diagonalScale(R=free)
        free.destroy()
        self._prolongations[id(space)] = prolongation

    def _prolongation(self, space: Space) -> Any:
        if id(space) not in self._prolongations:
            self.offer(space, interpolation(self.space, space))
        return self._prolongations[id(space)]

    @cached_property
    def _coarse(self) -> Any:
        matrix, comm = self._matrix, self.space.comm
        if self.space is not self._fine:
            matrix = matrix.ptap(self._prolongation(self._fine))
            diagonal = matrix.getDiagonal()
            typical = comm.allreduce(np.abs(diagonal.array).max(initial=0), MPI.MAX) or 1.0
            diagonal.array[diagonal.array == 0] = typical
            matrix.setDiagonal(diagonal)
        pc = PETSc.PC().create(comm)
        pc.setOperators(matrix)
        pc.setOptionsPrefix(f"{PREFIX}coarse_")
        if self.space.size < _DIRECT_BELOW[self.space.domain.dim] or not self._symmetric:
            use_factors(pc, self._symmetric, quick=self._symmetric)
        else:
            if self.space.block > 1:
                matrix.setNearNullSpace(_orthonormal(free_motions(self.space), self.space))
            pc.setFromOptions()
        pc.setUp()
        return pc

    def close(self) -> None:
        if "_coarse" in vars(self):
            self._coarse.destroy()
        for prolongation in self._prolongations.values():
            prolongation.destroy()


def use_factors(pc: Any, symmetric: bool, quick: bool = False) -> None:
    """Make `pc` a direct solver. The `quick` one is for small systems, and does not pivot."""
    pc.setType("cholesky" if symmetric else "lu")
    if quick and pc.comm.size == 1:
        pc.setFactorSolverType("petsc")
        pc.setFactorOrdering("nd")
        return
    available = (p for p in ("mumps", "superlu_dist") if PETSc.Sys.hasExternalPackage(p))
    if (package := next(available, "petsc")) != "mumps":
        pc.setType("lu")
    pc.setFactorSolverType(package)


def _orthonormal(vectors: list[np.ndarray], space: Space) -> Any:
    basis: list[np.ndarray] = []
    for vector in vectors:
        rest = vector - sum(space.dot(vector, other) * other for other in basis)
        basis.append(rest / space.dot(rest, rest) ** 0.5)
    return PETSc.NullSpace().create(vectors=[wrapped(v, space.comm, space.block) for v in basis])
