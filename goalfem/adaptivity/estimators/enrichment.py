"""The discrete solution as a member of the enriched space, and the problem linearised there."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from goalfem import parallel
from goalfem.adaptivity.estimators.dual_system import DualSystem
from goalfem.adaptivity.goals.assembled import AssembledGoal
from goalfem.adaptivity.goals.functionals import Goal
from goalfem.solvers.discrete.solve import DiscreteSolution
from goalfem.solvers.forms.compilation import CellSymbols, vector_of
from goalfem.solvers.linalg.matrices import columns_of, times
from goalfem.solvers.linalg.multigrid import Multigrid
from goalfem.solvers.linalg.prolongation import interpolated, interpolation
from goalfem.typing import FloatArray

# The Lagrangian is stationary, so the step's error enters its value squared. The bar of a maximum
# holds all of the step, of which this is a small share.
_NEWTON_RTOL = 1e-4


@dataclass(frozen=True, eq=False)
class EnrichedGoal:
    """A goal in the enriched space. A reaction is the residual against a `lifting`."""

    goal: Goal
    assembled: AssembledGoal
    lifting: FloatArray | float = 0.0
    lifted_load: FloatArray | float = 0.0
    """The lifting's share of the dual problem's load."""


class Enrichment:
    """All that the dual problems of several goals share. All ranks make and close it together.

    `multigrid` is the primal solver's, for the dual's to build on.
    """

    def __init__(
        self,
        solution: DiscreteSolution,
        system: DualSystem,
        goals: Mapping[str, Goal],
        multigrid: Multigrid | None = None,
    ) -> None:
        self.solution, self.system, self.space = solution, system, system.space
        primal = solution.system
        self.prolongation = interpolation(primal.space, self.space)
        primal.set(solution.values)
        self.values = times(self.prolongation, solution.values)
        """Those of u_h in the enriched space."""
        self.residual = system.residual(self.values)
        self.symbols = CellSymbols(system.form, system.u, system.domain)
        self.restricted_residual = times(self.prolongation, self.residual, transposed=True)
        """The primal equations, with the enriched space's quadrature."""
        if primal.upwinding is not None:
            upwinding = vector_of(primal.upwinding, primal.space.dolfinx, primal.rule)
            self.restricted_residual += upwinding()
        self.boundary_gap = system.constraints.missed_by(self.values)
        """What u_h misses of the Dirichlet data in the enriched space."""

        # Imposing the Dirichlet conditions wipes out a part of the matrix, so that is used first.
        matrix, load = system.operator(self.values), self.residual
        self.goals = {name: self._enriched(goal, matrix) for name, goal in goals.items()}
        self._gap_columns = None
        if parallel.anywhere(self.space.comm, gap := self.boundary_gap):
            self._gap_columns = columns_of(matrix, self.space, np.flatnonzero(gap))
            load = load + times(self._gap_columns, gap[gap != 0])
        self.error_load = system.constraints.cleared(load)
        """What the enriched space's solution differs from u_h by, as a load."""
        if multigrid is not None and multigrid.is_linear:
            # It drops the columns of fixed unknowns, where any dual is zero anyway.
            multigrid.offer(self.space, self.prolongation)
        self.solver = system.solver(matrix, multigrid)

    def _enriched(self, goal: Goal, matrix: PETSc.Mat) -> EnrichedGoal:
        assembled = AssembledGoal(goal, self.system, self.solution.system.space)
        if assembled.lifting is None:
            return EnrichedGoal(goal, assembled)
        lifting = times(self.prolongation, assembled.lifting)
        return EnrichedGoal(goal, assembled, lifting, times(matrix, lifting, transposed=True))

    @cached_property
    def excess(self) -> FloatArray:
        """The solution for the `error_load`: a Newton step from u_h, with the other sign."""
        return self.solver.solve(self.error_load, rtol=_NEWTON_RTOL)

    @property
    def primal_error(self) -> float:
        """What the defect of a dual is multiplied by, on its way into a value.

        That is the norm of the `excess`, for which the load's stands if the matrix is definite. A
        saddle point amplifies some loads many times.
        """
        if self.solver.iterates_on_saddle_point:
            return self.solver.solution_norm(self.excess)
        return self.solver.load_norm(self.error_load)

    def add(self, goal: Goal) -> None:
        """One more, which has no lifting."""
        self.goals[goal.name] = EnrichedGoal(goal, AssembledGoal(goal, self.system))

    def split(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """A function's interpolant in the primal space, and the rest in the enriched one."""
        interpolant = interpolated(values, self.space, self.solution.system.space)
        return interpolant, values - times(self.prolongation, interpolant)

    def boundary_error(self, load: FloatArray, dual: FloatArray) -> FloatArray | None:
        """For each unknown, the dual's flux times the `boundary_gap`. None if there is no gap."""
        if self._gap_columns is None:
            return None
        terms, chosen = load * self.boundary_gap, np.flatnonzero(self.boundary_gap)
        terms[chosen] -= times(self._gap_columns, dual, transposed=True) * self.boundary_gap[chosen]
        return terms

    def close(self) -> None:
        self.solver.close()
        self.prolongation.destroy()
        if self._gap_columns is not None:
            self._gap_columns.destroy()
