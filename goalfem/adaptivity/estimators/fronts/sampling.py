"""Values of u beyond those at the quadrature points: on a closed lattice, and amplified."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
import ufl
from dolfinx import fem

from goalfem.meshes.fitting.subsimplices import lattice
from goalfem.solvers.discrete.system import System
from goalfem.solvers.forms.compilation import shares_of
from goalfem.solvers.forms.quadrature import Metadata, custom_rule
from goalfem.typing import BoolArray, FloatArray

type Unseen = Callable[[fem.Function], FloatArray]
"""A bound for each owned cell, from the function that any test function is taken as. All ranks
make it together, and call it together."""

_STEPS = {1: 16, 2: 8, 3: 4}  # of the lattice that samples a closed cell
INWARDS = 1e-9  # of a cell, so that no sample lies on a jump in position
_MOST_FACTOR = 1e6  # a step that needs more may be the solver's noise
_BISECTIONS = 6  # they find a factor to within a quarter


class Amplified:
    """The system's u plus A times a step, with a factor A for each cell."""

    def __init__(self, system: System, step: FloatArray) -> None:
        self._u, self._domain = system.u, system.domain
        self._factor = fem.Function(self._domain.cell_space)
        self._amplified = system.u + self._factor * system.space.function(step)

    def by_cell(
        self, form: ufl.Form, rule: int | None = None
    ) -> Callable[[FloatArray], FloatArray]:
        """From the owned cells' factors to their shares of a functional, where those are finite."""
        domain, values = self._domain, self._factor.x.array
        shares = shares_of(ufl.replace(form, {self._u: self._amplified}), domain, rule)

        def at(factors: FloatArray) -> FloatArray:
            values[domain.cell_space.dofmap.list[: domain.owned, 0]] = factors
            return np.nan_to_num(shares(), posinf=0)

        return at

    def least_factors(self, form: ufl.Form, cells: BoolArray) -> FloatArray:
        """Those that make these cells' shares positive, by bisection; else 0."""
        shares, factors = self.by_cell(form), _MOST_FACTOR * cells
        factors *= shares(factors) > 0
        for halving in range(1, _BISECTIONS + 1):
            lower = factors / _MOST_FACTOR ** (0.5**halving)
            factors = np.where(shares(lower) > 0, lower, factors)
        return factors


@cache
def closed_rule(dim: int) -> Metadata:
    points = closed_lattice(dim)
    return custom_rule(points[:, 1:], np.full(len(points), 1 / (len(points) * math.factorial(dim))))


def closed_lattice(dim: int) -> FloatArray:
    return (1 - INWARDS) * lattice(dim + 1, _STEPS[dim]) + INWARDS / (dim + 1)
