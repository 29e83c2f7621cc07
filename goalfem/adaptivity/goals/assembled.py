"""A goal on one system, as numbers."""

from collections.abc import Callable
from functools import cached_property

import ufl

from goalfem.adaptivity.goals.functionals import Goal
from goalfem.errors import InputError
from goalfem.solvers.discrete.system import System
from goalfem.solvers.forms import compilation
from goalfem.solvers.spaces.space import Space
from goalfem.typing import FloatArray


class AssembledGoal:
    """The mesh is fitted to the goal. Methods work with the present values of the system's u."""

    def __init__(self, goal: Goal, system: System, primal: Space | None = None) -> None:
        self._goal, self._system = goal, system
        self.terms = goal.terms(system.problem, system.u, system.domain, primal)
        self._form = compilation.with_whole_cells(self.terms.form, system.domain)
        self._form = compilation.with_rules_from(self._form, system.rule)

    @property
    def lifting(self) -> FloatArray | None:
        """The residual against this function of the primal space is a part of the goal."""
        return None if self.terms.lifting is None else self._goal.scale * self.terms.lifting

    @property
    def form(self) -> ufl.Form:
        """It gives the goal, less the lifting's term, when multiplied by the `factor`."""
        return self._form

    @cached_property
    def is_linear(self) -> bool:
        return compilation.is_linear(self._form, self._system.u)

    @cached_property
    def is_exact(self) -> bool:
        """Whether its integrals are free of quadrature error."""
        return compilation.is_exact(self._form, self._system.rule - 2)

    def shares(self) -> FloatArray:
        """Each owned cell's share of the goal, less the lifting's term."""
        self.factor = self._measure_factor()
        return self.factor * self._shares()

    def load(self) -> FloatArray:
        """The derivative of those shares' sum: the load of the dual problem."""
        load = self._system.linearised(self._form)
        return self.factor * compilation.assembled_vector(load, self._system.space.ghost_scatter)

    @cached_property
    def factor(self) -> float:
        return self._measure_factor()

    def _measure_factor(self) -> float:
        if self.terms.divisor is None:
            return self._goal.scale
        if not (size := self._size()):
            raise InputError(f'the goal "{self._goal.name}" is a mean over a part that is empty.')
        return self._goal.scale / size

    @cached_property
    def _shares(self) -> Callable[[], FloatArray]:
        return compilation.shares_of(self._form, self._system.domain, self._system.rule)

    @cached_property
    def _size(self) -> Callable[[], float]:
        return compilation.size_of(self.terms.divisor, self._system.domain, self._system.rule)
