"""Jumps, kinks and narrow peaks that depend on the solution, and so cannot be fitted beforehand.

Where quadrature points lie on both sides of such a front, two rules differ and the estimate sees
it. This is for a front that passes them all by: a thin skin along a facet, a peak between them, or
a threshold that u crosses only where the mesh does not resolve it.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes

from goalfem import parallel
from goalfem.adaptivity.estimators.coefficient_decay import decay, has_decay
from goalfem.adaptivity.estimators.layers import MissedLayers
from goalfem.formulas.evaluate import evaluate
from goalfem.formulas.features import depending_on, peaks
from goalfem.formulas.intervals import bounds
from goalfem.meshes.core import simplices
from goalfem.meshes.core.cell_data import basis_at
from goalfem.meshes.fitting.peaks import NEGLIGIBLE, SEEN_IN_TAIL
from goalfem.meshes.fitting.subsimplices import lattice
from goalfem.solvers.discrete.system import System
from goalfem.solvers.forms.compilation import by_cell, shares_of
from goalfem.solvers.forms.integrands import rewritten
from goalfem.solvers.forms.quadrature import Metadata, custom_rule
from goalfem.typing import BoolArray, Condition, Expr, FloatArray

_STEPS = {1: 16, 2: 8, 3: 4}  # of the lattice that samples a closed cell
_INWARDS = 1e-9  # of a cell, so that no sample lies on a jump in position
# By the degree of u_h, from 1: a cell with a slower decay may hold a singularity. At degree 1, 0.1
# misses that of r^0.8. At degree 2, 0.05 takes three times the unknowns.
_SLOW_DECAY = (0.05, 0.1, 0.15)
_MOST_FACTOR = 1e6  # a step that needs more may be the solver's noise
_BISECTIONS = 6  # they find a factor to within a quarter
_OVERSHOOT = 2.0  # at the threshold itself a kink changes nothing
_LEVELS = 9  # of u in a layer; a law that overflows at the top still shows on the way there


def has_jumps(system: System) -> bool:
    """Whether the equation has a condition on u inside its cells."""
    integrands = (each.integrand() for each in system.form.integrals_by_type("cell"))
    nodes = (node for each in integrands for node in depending_on(system.u, each))
    return not system.is_linear and any(isinstance(node, classes.Condition) for node in nodes)


def unseen_switches(
    form: ufl.Form, system: System, z: FloatArray, step: FloatArray
) -> FloatArray | float:
    """For each owned cell, a bound on what quadrature misses of a form in the system's u.

    It is how much the integrand changes on a closed lattice, if each switch keeps the branch that
    all quadrature points of the cell take. Any test function is taken as z. It is collective.

    Where a cell does not resolve u, the error may be far more concentrated than the `step` to the
    enriched solution. By Markov's inequality it is A times as high on at most 1 / A of the cell.
    So the change at u + A step counts with 1 / A, for an A that takes a switch past its threshold.
    """
    domain, integrals = system.domain, form.integrals_by_type("cell")
    nodes = (node for each in integrals for node in depending_on(system.u, each.integrand()))
    tests = {node: test for node in nodes if (test := _test_of(node)) is not None}
    if not tests:
        return 0.0
    amplified, flips = _Amplified(system, step), {}
    whole = by_cell(1 * domain.dx(), domain, system.rule)
    for node, test in tests.items():
        share = by_cell(ufl.conditional(test, 1.0, 0.0) * domain.dx(), domain, system.rule) / whole
        branch, cells = fem.Function(domain.cell_space), domain.cell_space.dofmap.list[:, 0]
        branch.x.array[cells[: domain.owned]] = (share > 1 - 1e-7) * 1.0 - (share < 1e-12)
        tests[node] = ufl.Or(branch > 0, ufl.And(ufl.eq(branch, 0), test))
        flips[test] = ufl.conditional(ufl.conditional(test, -branch, branch) > 0, 1.0, 0.0)

    def frozen(node: Expr) -> Expr | None:
        if node not in tests or isinstance(node, classes.Condition):
            return tests.get(node)
        first, *second = (rewritten(each, frozen) for each in node.ufl_operands)
        return ufl.conditional(tests[node], first, second[0] if second else -first)

    rule = _closed_rule(domain.dim)
    changes = [
        each.reconstruct(abs(each.integrand() - new), metadata=rule)
        for each in integrals
        if (new := rewritten(each.integrand(), frozen)) is not each.integrand()
    ]
    tested = ufl.replace(ufl.Form(changes), {v: system.space.function(z) for v in form.arguments()})
    change = amplified.by_cell(tested)
    found = np.maximum(change(np.zeros(domain.owned)), change(np.ones(domain.owned)))
    on_lattice, unresolved = domain.dx()(metadata=rule), _unresolved(system, step)
    for flip in flips.values():
        factors = _OVERSHOOT * amplified.least_factors(flip * on_lattice, unresolved)
        found = np.maximum(found, change(factors) / np.maximum(factors, 1))
    return found


def unseen_in_layers(
    form: ufl.Form, system: System, z: FloatArray, layers: MissedLayers
) -> FloatArray:
    """For each owned cell, how far a form is from linear over the values that u takes in a layer.

    It is the total change in its slope, from second differences, times the rise. Any test function
    is taken as z. It is collective.
    """
    domain, share = system.domain, fem.Function(system.domain.cell_space)
    share.x.array[domain.cell_space.dofmap.list[: domain.owned, 0]] = layers.shares
    inside = [each.reconstruct(share * each.integrand()) for each in form.integrals_by_type("cell")]
    there = ufl.Form([*inside, *form.integrals_by_type("exterior_facet")])
    tested = ufl.replace(there, {v: system.space.function(z) for v in form.arguments()})
    raised = _Amplified(system, np.ones(system.space.owned)).by_cell(tested, system.rule)
    values = [raised(level * layers.rises) for level in np.linspace(0, 1, _LEVELS)]
    return abs(np.diff(values, 2, axis=0)).sum(axis=0) * (_LEVELS - 1)


class _Amplified:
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


def _unresolved(system: System, step: FloatArray) -> BoolArray:
    """The owned cells on which the enriched solution is not known to be smooth."""
    if not has_decay(space := system.space):
        return np.ones(system.domain.owned, dtype=bool)
    slow = _SLOW_DECAY[: max(system.degree - 1, 1)][-1]
    return decay(space, system.u.x.array[: space.owned] + step) > slow


def _test_of(node: Expr) -> Condition | None:
    """The condition under which a switch takes its first branch."""
    operands = node.ufl_operands
    match node:
        case classes.LT() | classes.LE() | classes.GT() | classes.GE():
            return node
        case classes.Abs() if not node.ufl_shape and not node.ufl_free_indices:
            return ufl.gt(operands[0], 0)
        case classes.MinValue():
            return ufl.lt(*operands)
        case classes.MaxValue() if not _is_guard(operands[1]):
            return ufl.gt(*operands)
    return None


def _is_guard(node: Expr) -> bool:
    """Whether this is a tiny number that only keeps a root or a quotient finite."""
    return isinstance(node, classes.ScalarValue) and 0 < float(node) < 1e-50


@cache
def _closed_rule(dim: int) -> Metadata:
    points = _closed_lattice(dim)
    return custom_rule(points[:, 1:], np.full(len(points), 1 / (len(points) * math.factorial(dim))))


def _closed_lattice(dim: int) -> FloatArray:
    return (1 - _INWARDS) * lattice(dim + 1, _STEPS[dim]) + _INWARDS / (dim + 1)


def unseen_peaks(forms: list[ufl.Form], system: System, u: FloatArray) -> BoolArray | None:
    """The owned cells in whose range of a scalar u a peak rises far above what the rule sees.

    It is None if the forms have no peak that depends on u alone. It is collective.
    """
    domain, field = system.domain, system.space.fields[0]
    if system.u.ufl_shape or not field.is_nodal:
        return None

    def in_u(node: Expr) -> Expr | None:
        if isinstance(node, classes.Grad | classes.SpatialCoordinate):
            # Any function will do, since it only rules out the peaks that depend on these.
            return ufl.as_tensor(np.full(node.ufl_shape, system.u, dtype=object).tolist())
        return domain.x[0] if node is system.u else None

    integrals = (each for form in forms for each in form.integrals_by_type("cell"))
    if not (found := peaks(rewritten(each.integrand(), in_u) for each in integrals)):
        return None
    nodal = system.space.with_ghosts(u)[field.dofs[: domain.owned, :, 0]]
    closed = nodal @ basis_at(field.basis, _closed_lattice(domain.dim)).T
    inner = nodal @ basis_at(field.basis, simplices.interior_samples(domain.dim, 6)).T
    slack = 100 * _INWARDS * np.ptp(closed, axis=1)  # it takes in a singular value on a facet
    lower, upper = (closed.min(axis=1) - slack)[:, None], (closed.max(axis=1) + slack)[:, None]
    unseen = np.zeros(domain.owned, dtype=bool)
    for peak in found:
        # An infinite one is a singularity, which the indicators find.
        highest = np.nan_to_num(bounds(peak, lower, upper)[1], posinf=0)
        seen = np.nan_to_num(evaluate(peak, inner[..., None])).max(axis=1)
        top = parallel.largest(domain.comm, highest)
        unseen |= (SEEN_IN_TAIL * highest > seen) & (highest > NEGLIGIBLE * top)
    return unseen
