"""The dual weighted level with its stages apart, for estimators that replace one of them."""

from dataclasses import dataclass

from goalfem.adaptivity.dwr import _SOLUTION, WeightedLevel
from goalfem.adaptivity.enrichment import Enrichment
from goalfem.adaptivity.level import Clock, Estimate
from goalfem.solvers.discrete import solve_system
from goalfem.solvers.system import Inverse


@dataclass(eq=False)
class StagedLevel(WeightedLevel):
    def solve_primal(self, clock: Clock) -> Inverse | None:
        with clock("primal"):
            primal, self.dofs = self.primal, self.count_unknowns()
            start = primal.space.from_cells(_SOLUTION)
            rtol = 1e-10 if start is None else 1e-6
            self._x, inverse = solve_system(
                primal, start, rtol=rtol, is_first=not self.memory.number
            )
            self._leftover = primal.residual(self._x) if inverse is None else inverse.residual
            primal.set(self._x)
        return inverse

    def enrichment(self, inverse: Inverse | None, clock: Clock) -> Enrichment:
        return Enrichment(self.primal, self._x, self._leftover, self.vertices, clock)

    def solve(self, clock: Clock) -> dict[str, Estimate]:
        inverse = self.solve_primal(clock)
        try:
            enrichment = self.enrichment(inverse, clock)
            weighings = enrichment.weigh(self.goals, inverse and inverse.multigrid)
        finally:
            if inverse is not None:
                inverse.close()
        self._rich = enrichment.rich.space
        self._duals = {name: (w.dual - w.lifting, w.weight) for name, w in weighings.items()}
        with clock("estimate"):
            return {name: self._estimate(name, w, enrichment) for name, w in weighings.items()}
