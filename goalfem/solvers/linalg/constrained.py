"""Linear solves in which some unknowns are fixed."""

from collections.abc import Mapping

import numpy as np
from petsc4py import PETSc

from goalfem.solvers.linalg import matrix_free
from goalfem.solvers.linalg.coarse_level import CoarseLevel
from goalfem.solvers.linalg.krylov import LinearSolver
from goalfem.solvers.linalg.matrices import decouple
from goalfem.solvers.linalg.multigrid import Multigrid
from goalfem.solvers.spaces.space import Space
from goalfem.typing import BoolArray, FloatArray


class ConstrainedSolver(LinearSolver):
    """Solves for the free unknowns. The others are zero, and the load on them is ignored.

    It takes the matrix over. If `factored`, one field gets no multigrid.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        space: Space,
        fixed: BoolArray,
        options: Mapping[str, object] | None = None,
        factored: bool = True,
        coarse: Multigrid | CoarseLevel | None = None,
        is_warm: bool = False,
    ) -> None:
        if (unassembled := matrix_free.behind(matrix)) is None:
            decouple(matrix, space, np.flatnonzero(fixed))
        else:
            matrix.destroy()
            matrix = unassembled.decoupled(fixed).in_petsc()
        super().__init__(matrix, space.domain.dim, options, space, fixed, factored, coarse, is_warm)
        self.fixed = fixed

    def solve(
        self,
        load: FloatArray,
        transposed: bool = False,
        *,
        rtol: float = 1e-10,
        atol: float = 0.0,
        start: FloatArray | None = None,
    ) -> FloatArray:
        solution = super().solve(
            np.where(self.fixed, 0.0, load), transposed, rtol=rtol, atol=atol, start=start
        )
        solution[self.fixed] = 0
        return solution

    def balanced(self, load: FloatArray, transposed: bool = False) -> FloatArray:
        """The load that is really solved for."""
        return load

    def grounded(self, solution: FloatArray, transposed: bool = False) -> FloatArray:
        """The equivalent solution that is zero at all `fixed` unknowns."""
        return np.where(self.fixed, 0.0, solution)

    def chosen(self, solution: FloatArray) -> FloatArray:
        """The equivalent solution that is handed out."""
        return solution
