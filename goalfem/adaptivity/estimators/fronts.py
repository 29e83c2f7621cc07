"""Jumps, kinks and narrow peaks that depend on the solution, and so cannot be fitted beforehand.

Where quadrature points lie on both sides of such a front, two rules differ and the estimate sees
it. This is for a front that passes them all by: a thin skin along a facet, or a peak between them.
"""

import math
from functools import cache

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes

from goalfem import parallel
from goalfem.formulas.evaluate import evaluate
from goalfem.formulas.features import depending_on, peaks
from goalfem.formulas.intervals import bounds
from goalfem.meshes.core import simplices
from goalfem.meshes.core.cell_data import basis_at
from goalfem.meshes.fitting.peaks import NEGLIGIBLE, SEEN_IN_TAIL
from goalfem.meshes.fitting.subsimplices import lattice
from goalfem.solvers.discrete.system import System
from goalfem.solvers.forms.compilation import by_cell
from goalfem.solvers.forms.integrands import rewritten
from goalfem.solvers.forms.quadrature import Metadata, custom_rule
from goalfem.typing import BoolArray, Condition, Expr, FloatArray

_STEPS = {1: 16, 2: 8, 3: 4}  # of the lattice that samples a closed cell
_INWARDS = 1e-9  # of a cell, so that no sample lies on a jump in position


def has_jumps(system: System) -> bool:
    """Whether the equation has a condition on u inside its cells."""
    integrands = (each.integrand() for each in system.form.integrals_by_type("cell"))
    nodes = (node for each in integrands for node in depending_on(system.u, each))
    return not system.is_linear and any(isinstance(node, classes.Condition) for node in nodes)


def unseen_switches(form: ufl.Form, system: System, z: FloatArray) -> FloatArray | float:
    """For each owned cell, a bound on what quadrature misses of a form in the system's u.

    It is how much the integrand changes on a closed lattice, if each switch keeps the branch that
    all quadrature points of the cell take. Any test function is taken as z. It is collective.
    """
    domain, integrals = system.domain, form.integrals_by_type("cell")
    nodes = (node for each in integrals for node in depending_on(system.u, each.integrand()))
    tests = {node: test for node in nodes if (test := _test_of(node)) is not None}
    if not tests:
        return 0.0
    whole = by_cell(1 * domain.dx(), domain, system.rule)
    for node, test in tests.items():
        share = by_cell(ufl.conditional(test, 1.0, 0.0) * domain.dx(), domain, system.rule) / whole
        branch, cells = fem.Function(domain.cell_space), domain.cell_space.dofmap.list[:, 0]
        branch.x.array[cells[: domain.owned]] = (share > 1 - 1e-7) * 1.0 - (share < 1e-12)
        tests[node] = ufl.Or(branch > 0, ufl.And(ufl.eq(branch, 0), test))

    def frozen(node: Expr) -> Expr | None:
        if node not in tests or isinstance(node, classes.Condition):
            return tests.get(node)
        first, *second = (rewritten(each, frozen) for each in node.ufl_operands)
        return ufl.conditional(tests[node], first, second[0] if second else -first)

    changes = [
        each.reconstruct(abs(each.integrand() - new), metadata=_closed_rule(domain.dim))
        for each in integrals
        if (new := rewritten(each.integrand(), frozen)) is not each.integrand()
    ]
    tested = ufl.replace(ufl.Form(changes), {v: system.space.function(z) for v in form.arguments()})
    return np.nan_to_num(by_cell(tested, domain), posinf=0)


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
