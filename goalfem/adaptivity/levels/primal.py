"""SOLVE for the levels of a boundary value problem."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from dolfinx import fem

from goalfem import parallel
from goalfem.adaptivity.goals.assembled import AssembledGoal
from goalfem.adaptivity.goals.extremes import Maximum, extreme_value
from goalfem.adaptivity.goals.functionals import Goal, tightest_tolerance
from goalfem.adaptivity.levels.h_level import HLevel
from goalfem.adaptivity.timing import Clock
from goalfem.solvers.discrete.newton import NewtonError
from goalfem.solvers.discrete.solve import DiscreteSolution, solve_system
from goalfem.solvers.discrete.uniqueness import check_unique

# Where Newton's method fails, it is tried on so many finer meshes. Each try of all its starts takes
# hundreds of solves, which stay within seconds up to these unknowns.
_NEWTON_RETRIES = 2
_RETRY_UNKNOWNS = {1: 10_000, 2: 30_000, 3: 10_000}
# Relative to the residual at the start. The estimate takes in what the solver leaves.
_RTOL_FROM_ZERO, _RTOL_FROM_LAST = 1e-10, 1e-4
# A degree more can cut the error a thousandfold. With the usual gain, what the solver leaves
# outweighs u's highest coefficients on pressurised-slender-ellipse, and looks like a singularity.
_RTOL_IF_RAISED = 1e-7
# A raw value keeps the solver's error, times the whole dual. So it gets this share of the error
# that the dual may have, which is about the root of the tolerance.
_SHARE_IF_RAW = 0.3


@dataclass(frozen=True, eq=False, kw_only=True)
class PrimalLevel(HLevel):
    """A subclass adds ESTIMATE and REFINE, and so becomes a `Level`."""

    goals: Mapping[str, Goal]
    max_dofs: int | None = None

    def check(self) -> None:
        """Find what only the assembled problem shows, such as a lack of boundary conditions."""
        system = self.system
        guess = system.constraints.values
        if system.is_linear:
            solver = system.solver(system.jacobian(guess))
            check_unique(system, solver)
            solver.close()

    def solve(self, clock: Clock) -> DiscreteSolution:
        with clock("primal"):
            start = self.system.space.from_cells(self.start)
            from_last = _RTOL_IF_RAISED if self.history.is_raised else _RTOL_FROM_LAST
            if not self.marking.correct:
                tolerance = tightest_tolerance(self.goals)
                from_last = min(from_last, max(_SHARE_IF_RAW * tolerance**0.5, _RTOL_FROM_ZERO))
            try:
                return solve_system(
                    self.system,
                    start,
                    rtol=_RTOL_FROM_ZERO if start is None else from_last,
                    is_first=not self.history.number,
                    coarse=self.transfer.coarse,
                )
            except NewtonError:
                dim = self.domain.dim
                most = min(_RETRY_UNKNOWNS[dim], self.max_dofs or _RETRY_UNKNOWNS[dim])
                if self.history.failures == _NEWTON_RETRIES or self.dofs * 2**dim > most:
                    raise
            raise self._too_coarse(replace(self.transfer, duals={}))

    def solve_for_values(self, clock: Clock) -> tuple[fem.Function, dict[str, float]]:
        """u and the goals' raw values, where no estimate follows to take in the solver's error."""
        with clock("primal"):
            system, values = self.system, {}
            start, is_first = system.space.from_cells(self.start), not self.history.number
            solution = solve_system(system, start, rtol=_RTOL_FROM_ZERO, is_first=is_first)
            solution.close()
            for name, goal in self.goals.items():
                if isinstance(goal, Maximum):
                    values[name] = extreme_value(
                        goal, self.problem, solution.u, self.domain, self.degree
                    )
                    continue
                assembled = AssembledGoal(goal, system)
                values[name] = parallel.total(self.domain.comm, assembled.shares())
                if assembled.lifting is not None:
                    values[name] += system.space.dot(
                        assembled.lifting, system.residual(solution.values)
                    )
        return solution.u, values
