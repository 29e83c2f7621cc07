"""p-multigrid: smoothing in the space itself, and linear elements below it.

A cycle smooths, corrects with the Galerkin matrix P'AP of the linear elements, and smooths again.
That matrix is factored, or left to algebraic multigrid, or to a cycle down to the last mesh.
Where the matrix is not assembled, that correction is added to one by its diagonal.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import combinations

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from goalfem import signals
from goalfem.meshes.core import simplices
from goalfem.solvers.linalg import long_calls, matrix_free
from goalfem.solvers.linalg.coarse_level import CoarseLevel
from goalfem.solvers.linalg.direct import is_small, ordering, use_factors, use_small_factors
from goalfem.solvers.linalg.matrices import wrapped
from goalfem.solvers.linalg.options import PREFIX
from goalfem.solvers.linalg.prolongation import interpolated, interpolation
from goalfem.solvers.spaces.space import Space
from goalfem.typing import BoolArray, FloatArray

# Linear unknowns, by dimension. Below the first they are cheap to factor. Above the second a
# cycle down to the last mesh is quicker.
_DIRECT_BELOW = {1: np.inf, 2: 10_000, 3: 4_000}
_NESTED_ABOVE = {1: np.inf, 2: 2_000, 3: 4_000}
_REFINEMENT_PER_SWEEP = 2  # the ratio of two meshes' cell sizes that one sweep makes up for
_CHEAP_SWEEPS = 3  # on a level that could have been factored, since all finer ones will rest on it
_ALGEBRAIC = {
    "coarse_pc_type": "gamg",
    "coarse_pc_gamg_threshold": 0.02,
    "coarse_pc_gamg_coarse_eq_limit": 400,
    "coarse_pc_gamg_esteig_ksp_max_it": 5,
    "coarse_mg_levels_ksp_max_it": 1,
    "coarse_mg_levels_pc_type": "sor",
    # Any shift makes it sweep by rows. The blocks of aggregates too small to turn are singular.
    "coarse_mg_levels_pc_sor_diagonal_shift": 1e-200,
    # Memory is slow to read backwards, and the sweep from zero reads only half of the matrix.
    "down_pc_sor_local_backward": "",
    "up_pc_sor_local_forward": "",
}
# With PETSc's defaults, Chebyshev's method there misses the largest eigenvalue, and diverges.
_ON_THIN_CELLS = {"both_esteig_ksp_type": "cg", "both_ksp_chebyshev_esteig": "0,0.1,0,1.4"}


def suits(space: Space) -> bool:
    """Whether the space contains the continuous linear functions, and has no other field."""
    field = space.fields[0]
    return len(space.fields) == 1 and field.is_nodal and field.element.embedded_subdegree >= 1


def needs_damping(space: Space) -> bool:
    """Sweeps that ignore the other ranks can diverge unless the diagonal dominates.

    For a scalar on plain cells they mostly do not, but may at a high degree in 3D.
    """
    return space.comm.size > 1 and (space.block > 1 or space.domain.data.layering is not None)


def is_nested(space: Space, previous: CoarseLevel | None) -> bool:
    """Whether linear elements are better served by a cycle on the last mesh than by factors."""
    return previous is not None and space.size > _NESTED_ABOVE[space.domain.dim]


def rigid_body_modes(space: Space) -> list[FloatArray]:
    """The constants; and for a vector with a component along each axis, the rotations."""
    dofs = space.dof_cells[0][0]
    modes = [space.indicator(0, component) for component in range(dofs.shape[1])]
    if dofs.shape[1] == space.domain.dim > 1:
        points = space.positions()
        points -= space.comm.allreduce(points.sum(axis=0)) * dofs.shape[1] / space.size
        for i, j in combinations(range(dofs.shape[1]), 2):
            modes.append(np.zeros(space.owned))
            modes[-1][dofs[:, i]], modes[-1][dofs[:, j]] = -points[:, j], points[:, i]
    return modes


class Multigrid:
    """Preconditioners for a matrix, and for one of a higher degree with the same coarse level."""

    def __init__(
        self,
        space: Space,
        matrix: PETSc.Mat,
        fixed: BoolArray,
        symmetric: bool,
        previous: CoarseLevel | None,
    ) -> None:
        self._fine, self._matrix, self._fine_fixed = space, matrix, fixed
        self._symmetric, self._previous = symmetric, previous
        self._coarse: PETSc.PC | None = None
        """The preconditioner of the coarse level, while this object owns one."""
        self.is_linear = space.element.embedded_superdegree == 1 and not space.element.discontinuous
        self._prolongations: dict[int, PETSc.Mat] = {}
        self.is_damped = needs_damping(space)

    @property
    def _smoother(self) -> str:
        return "chebyshev" if self.is_damped else "richardson"

    @cached_property
    def space(self) -> Space:
        """That of the coarse level."""
        if self.is_linear:
            return self._fine
        domain, shape = self._fine.domain, self._fine.element.reference_value_shape
        return Space(domain, simplices.element("Lagrange", domain.dim, 1, shape))

    @cached_property
    def _fixed(self) -> BoolArray:
        if self.is_linear:
            return self._fine_fixed
        return interpolated(self._fine_fixed.astype(float), self._fine, self.space) > 0.5

    @property
    def options(self) -> dict[str, object]:
        """To be in PETSc's database while `attach` runs."""
        factored = ordering(self.space.domain.dim, self.space.size, "coarse_")
        estimator = _ON_THIN_CELLS if self._fine.domain.data.layering is not None else {}
        return {**_ALGEBRAIC, "coarse_mg_levels_ksp_type": self._smoother, **estimator, **factored}

    def attach(self, ksp: PETSc.KSP, space: Space) -> None:
        """Make the preconditioner of a solver for a matrix on `space`."""
        if space is self.space:
            ksp.setPC(self._coarse_preconditioner())
        elif (unassembled := matrix_free.behind(ksp.getOperators()[0])) is not None:
            below = self._prolongation(space), self._coarse_preconditioner()
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(_Additive(unassembled.diagonal, *below))
        else:
            self._make_cycle(ksp.getPC(), self._prolongation(space), self._coarse_preconditioner())

    def hand_over(self) -> CoarseLevel | None:
        """Hand over the coarse level, for the next mesh to build on."""
        if self._coarse is None or not self._symmetric:
            return None
        coarse, self._coarse = self._coarse, None
        return CoarseLevel.of(coarse, self.space, self._fixed)

    def _make_cycle(
        self, pc: PETSc.PC, prolongation: PETSc.Mat, below: PETSc.PC, sweeps: int = 1
    ) -> None:
        pc.setType("mg")
        pc.setMGLevels(2)
        pc.setMGInterpolation(1, prolongation)
        coarse = pc.getMGCoarseSolve()
        coarse.setType("preonly")
        coarse.setOperators(below.getOperators()[0])
        coarse.getPC().setType("python")
        coarse.getPC().setPythonContext(_Borrowed(below))
        smoothers = {"both": pc.getMGSmoother(1)}
        if self._symmetric and not self.is_damped:
            smoothers = {"up": pc.getMGSmootherUp(1), "down": pc.getMGSmootherDown(1)}
        for name, smoother in smoothers.items():
            # One sweep from zero needs none of the work vectors that an iteration has.
            smoother.setType("preonly" if name == "down" and sweeps == 1 else self._smoother)
            smoother.setTolerances(max_it=sweeps)
            smoother.getPC().setType("sor" if self._symmetric else "bjacobi")
            smoother.setOptionsPrefix(f"{PREFIX}{name}_")
            (smoother if self.is_damped else smoother.getPC()).setFromOptions()

    def _prolongation(self, space: Space) -> PETSc.Mat:
        if id(space) not in self._prolongations:
            self.offer(space, interpolation(self.space, space))
        return self._prolongations[id(space)]

    def offer(self, space: Space, prolongation: PETSc.Mat) -> None:
        """Take over the interpolation from the coarse space, if the caller has made it anyway."""
        free = wrapped((~self._fixed).astype(float), space.comm)
        prolongation.diagonalScale(R=free)
        free.destroy()
        self._prolongations[id(space)] = prolongation

    def offer_factors(self, pc: PETSc.PC) -> None:
        """Take a direct solver for the matrix, if the elements are linear."""
        if self.is_linear:
            self._coarse = pc

    def _coarse_preconditioner(self) -> PETSc.PC:
        if self._coarse is None:
            self._coarse = self._make_coarse()
        return self._coarse

    def _make_coarse(self) -> PETSc.PC:
        matrix, comm = self._matrix, self.space.comm
        if (unassembled := matrix_free.behind(matrix)) is not None:
            matrix = unassembled.on_linear_elements(self.space, self._fixed)
        elif not self.is_linear:
            matrix = matrix.ptap(self._prolongation(self._fine))
            diagonal = matrix.getDiagonal()
            typical = comm.allreduce(np.abs(diagonal.array).max(initial=0), MPI.MAX) or 1.0
            diagonal.array[diagonal.array == 0] = typical
            matrix.setDiagonal(diagonal)
        pc = PETSc.PC().create(comm)
        pc.setOperators(matrix)
        pc.setOptionsPrefix(f"{PREFIX}coarse_")
        is_cheap = self.space.size < _DIRECT_BELOW[self.space.domain.dim]
        if self._symmetric and self._previous is not None and is_nested(self.space, self._previous):
            prolongation = self._previous.prolongation(self.space)
            refinement = (self.space.size / self._previous.size) ** (1 / self.space.domain.dim)
            sweeps = max(
                round(refinement / _REFINEMENT_PER_SWEEP), _CHEAP_SWEEPS if is_cheap else 1
            )
            self._make_cycle(pc, prolongation, self._previous.preconditioner, sweeps)
            prolongation.destroy()
            self._previous.forget_cells()
        elif self._symmetric and is_small(self.space):
            use_small_factors(pc)
        elif is_cheap or not self._symmetric:
            use_factors(pc, self._symmetric)
        else:
            if self.space.block > 1:
                matrix.setNearNullSpace(_orthonormal(rigid_body_modes(self.space), self.space))
            pc.setFromOptions()
        long_calls.call("PCSetUp", pc)
        return pc

    def close(self) -> None:
        if self._coarse is not None:
            self._coarse.destroy()
        for prolongation in self._prolongations.values():
            prolongation.destroy()


class _Borrowed:
    """Another's preconditioner. A cycle that held it itself would reset it on being destroyed."""

    def __init__(self, pc: PETSc.PC) -> None:
        self._pc = pc

    def apply(self, _: PETSc.PC, load: PETSc.Vec, result: PETSc.Vec) -> None:
        without_raising(self._pc.apply, load, result)

    def applyTranspose(self, _: PETSc.PC, load: PETSc.Vec, result: PETSc.Vec) -> None:  # noqa: N802 (PETSc's name)
        without_raising(self._pc.applyTranspose, load, result)


class _Additive:
    """The two-level additive preconditioner D^-1 + P C P', with C that of the coarse level.

    It takes about twice the iterations of a cycle, but no product with the matrix, nor its entries.
    """

    def __init__(self, diagonal: FloatArray, prolongation: PETSc.Mat, below: PETSc.PC) -> None:
        self._diagonal, self._prolongation, self._below = diagonal, prolongation, below
        self._coarse = prolongation.createVecRight(), prolongation.createVecRight()

    def apply(self, _: PETSc.PC, load: PETSc.Vec, result: PETSc.Vec) -> None:
        without_raising(self._apply, load, result)

    def destroy(self, _: PETSc.PC) -> None:
        for vector in self._coarse:
            vector.destroy()

    def _apply(self, load: PETSc.Vec, result: PETSc.Vec) -> None:
        self._prolongation.multTranspose(load, self._coarse[0])
        self._below.apply(*self._coarse)
        np.divide(load.array_r, self._diagonal, out=result.array_w)
        self._prolongation.multAdd(self._coarse[1], result, result)


def without_raising(
    apply: Callable[[PETSc.Vec, PETSc.Vec], None], load: PETSc.Vec, result: PETSc.Vec
) -> None:
    """After an exception a cycle cannot be destroyed. A NaN ends the iteration on all ranks."""
    try:
        apply(load, result)
    except PETSc.Error:
        result.array_w[:] = np.nan
    if signals.is_asked():
        result.array_w[:] = np.nan


def _orthonormal(vectors: list[FloatArray], space: Space) -> PETSc.NullSpace:
    basis: list[FloatArray] = []
    for vector in vectors:
        rest = vector - sum(space.dot(vector, other) * other for other in basis)
        basis.append(rest / space.dot(rest, rest) ** 0.5)
    return PETSc.NullSpace().create(vectors=[wrapped(v, space.comm, space.block) for v in basis])
