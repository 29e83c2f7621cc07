"""The singularly perturbed two-point problem of order 2 nu, clamped at both ends.

epsilon^2 (u^(nu), v^(nu)) + sum (a_2k u^(k), v^(k)) + sum (a_2k+1 u^(k+1), v^(k)) = (f, v)
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from goalfem.errors import InputError, blaming
from goalfem.formulas.evaluate import PointEvaluator, evaluate, is_positional, lowered
from goalfem.formulas.formula import Data, Formula, as_expression
from goalfem.meshes.domain import Domain
from goalfem.meshes.parts import On
from goalfem.solvers import resolution
from goalfem.solvers.problem import Problem
from goalfem.solvers.splines import PiecewiseSpace, Spline, SplineSpace, open_knots
from goalfem.solvers.splines_galerkin import SplineEquations
from goalfem.solvers.splines_hierarchical import HierarchicalSplines

HIGHEST_ORDER = 12


@dataclass(frozen=True, kw_only=True)
class TwoPoint(Problem):
    """Made by `two_point`. Its solution lies in a spline space, not in one of DOLFINx."""

    nu: int
    epsilon: float
    data: tuple[Any, ...]
    """The coefficients a_0 to a_2nu, of which the last is epsilon^2, and the source, in UFL."""
    breaks: np.ndarray
    """The ends of the interval, and the points at which the data may jump."""

    def sample(self, x: np.ndarray) -> np.ndarray:
        """The data at points, along a new last axis."""
        evaluator = PointEvaluator(x[..., None])
        return np.stack([np.broadcast_to(evaluator.scalar(d), x.shape) for d in self.data], -1)

    def solve_in(self, space: PiecewiseSpace) -> Spline:
        """The Galerkin solution. Each rank that asks finds it by itself."""
        if (space.breaks[[0, -1]] != self.breaks[[0, -1]]).any():
            raise InputError("the knots must span the problem's interval.")
        if isinstance(space, SplineSpace) and (
            space.clamped != self.nu or space.smoothness < self.nu - 1
        ):
            raise InputError(
                f"order {2 * self.nu} needs splines with clamped = {self.nu}, whose inner knots "
                f"stand at most degree - {self.nu - 1} times."
            )
        if not space.dofs:
            return Spline(space, np.zeros(0))
        with (
            SplineEquations(space, self.nu, self.sample) as equations,
            equations.factorised() as system,
        ):
            return Spline(space, system.solve(equations.load))


def two_point(
    domain: Domain,
    *,
    order: int,
    epsilon: float | Formula,
    coefficients: Sequence[Data],
    source: Data,
    exact: Data | None = None,
) -> TwoPoint:
    """The problem with coefficients a_0 to a_(order - 2). The source may be "manufactured"."""
    if domain.dim != 1:
        raise InputError(f"a two-point problem needs an interval, not a {domain.dim}D mesh.")
    order, epsilon = _number(order), _number(epsilon)
    if order not in range(2, HIGHEST_ORDER + 1, 2):
        raise InputError(f"order = {order:g} must be an even number from 2 to {HIGHEST_ORDER}.")
    if not 1e-100 < epsilon < 1e100:
        raise InputError(f"epsilon = {epsilon:g} must be positive, from 1e-100 to 1e100.")
    nu = int(order) // 2
    if not isinstance(coefficients, Sequence | np.ndarray) or len(coefficients) != 2 * nu - 1:
        raise InputError(
            f"coefficients must be a list of {2 * nu - 1} for order = {2 * nu}: a0 to a{2 * nu - 2}."
        )
    ends = _ends(domain)
    labels = [_label(a, f"the coefficient a{j}") for j, a in enumerate(coefficients)]
    a = [
        _scalar(*pair, domain)
        for pair in zip([*coefficients, 0.0, epsilon**2], [*labels, "", ""], strict=True)
    ]
    labels += ["", "", _label(source, "the source")]
    if isinstance(source, str) and source == "manufactured":
        data = (*a, _manufactured(a, exact, domain, ends))
    else:
        data = (*a, _scalar(0.0 if source is None else source, labels[-1], domain))

    def residual(u: Any, v: Any, on: Domain) -> Any:
        *a, f = (ufl.replace(d, {domain.x: on.x}) for d in data)
        terms = (a[j] * derivative(u, (j + 1) // 2) * derivative(v, j // 2) for j in range(len(a)))
        return (sum(terms) - f * v) * on.dx()

    def energy(w: Any, u: Any, on: Domain) -> Any:
        lower = sum(derivative(w, k) ** 2 for k in range(nu))
        return as_expression(epsilon**2, on.ufl) * derivative(w, nu) ** 2 + lower

    breaks = resolution.with_breaks(ends, resolution.jumps(data, *ends))
    problem = TwoPoint(
        domain,
        residual,
        lowest_degree=nu,
        energy=energy,
        nu=nu,
        epsilon=epsilon,
        data=data,
        breaks=breaks,
    )
    _check(problem, labels)
    return problem


def spline_solution(problem: TwoPoint, degree: int, domain: Domain) -> tuple[fem.Function, int]:
    """The solution with repeated knots at a mesh's vertices, and its number of unknowns."""
    breaks, nu = np.unique(intervals(domain)), problem.nu
    if degree < nu:
        raise InputError(f"degree = {degree} is too low for order {2 * nu}: it needs {nu}.")
    space: PiecewiseSpace
    if degree >= 2 * nu - 1:
        space = HierarchicalSplines(breaks, degree, nu)
    else:
        space = SplineSpace(open_knots(breaks, degree, degree - nu + 1), degree, nu)
    return problem.solve_in(space).function(domain), space.dofs


def derivative(w: Any, count: int) -> Any:
    for _ in range(count):
        w = lowered(ufl.grad(w)[0]) if not isinstance(w, ufl.classes.Zero) else w
    return w


def intervals(domain: Domain, on: On | None = None) -> np.ndarray:
    """The stretches that the cells of some regions cover, or else every cell, on all ranks."""
    cells = np.arange(domain.owned) if on is None else domain.cells(on)
    ends = np.sort(np.concatenate(domain.comm.allgather(domain.corners[cells, :, 0])), axis=1)
    if on is None:
        return ends
    points, counts = np.unique(ends, return_counts=True)
    return points[counts == 1].reshape(-1, 2)


def inside(domain: Domain, on: On) -> Any:
    """The function of position that is 1 in these regions and 0 elsewhere."""
    x, last = domain.x[0], intervals(domain).max()
    total = as_expression(0.0, domain.ufl)
    for start, end in intervals(domain, on):
        low, high = (as_expression(e, domain.ufl) for e in (start, end))
        below = ufl.le(x, high) if end == last else ufl.lt(x, high)
        total += ufl.conditional(ufl.And(ufl.ge(x, low), below), 1.0, 0.0)
    return total


def _number(value: Any) -> float:
    return (
        (Formula(value) if isinstance(value, str) else value).number()
        if isinstance(value, str | Formula)
        else float(value)
    )


def _label(data: Data, otherwise: str) -> str:
    return data.label if isinstance(data, Formula) else otherwise


def _ends(domain: Domain) -> np.ndarray:
    ends = np.sort(domain.parts.facet_corners[domain.parts.facet_is_outer].ravel())
    if len(ends) != 2:
        raise InputError("a two-point problem needs one interval, but the mesh has gaps.")
    return ends


def _scalar(data: Data, label: str, domain: Domain) -> Any:
    if isinstance(data, Mapping):
        with blaming(label):
            parts = [inside(domain, name) for name in data]
        if (evaluate(sum(parts), intervals(domain).mean(axis=1)[:, None]) != 1).any():
            raise InputError(f"{label} must be given once for each region of the mesh.")
        pieces = zip(parts, data.values(), strict=True)
        terms = (ufl.conditional(ufl.gt(p, 0.5), _scalar(d, label, domain), 0.0) for p, d in pieces)
        return reduce(ufl.classes.Sum, terms)
    expression = as_expression(data, domain.ufl)
    if expression.ufl_shape or not is_positional(expression):
        raise InputError(f"{label} must be a scalar that depends on x alone.")
    return lowered(expression)


def _manufactured(a: Sequence[Any], exact: Data | None, domain: Domain, ends: np.ndarray) -> Any:
    if exact is None:
        raise InputError('source = "manufactured" needs an exact solution to derive it from.')
    u = [_scalar(exact, label := _label(exact, "the exact solution"), domain)]
    for _ in range(len(a) // 2):
        u.append(derivative(u[-1], 1))
    for k, w in enumerate(u[:-1]):
        values = np.abs(evaluate(w, np.linspace(*ends, 1001)[:, None]))
        if values[[0, -1]].max() > 1e-6 * values.max():
            what = f"its derivative of order {k}" if k else "it"
            raise InputError(f"{label} is not clamped: {what} does not vanish at both ends.")
    terms = ((-1) ** (j // 2) * derivative(a[j] * u[(j + 1) // 2], j // 2) for j in range(len(a)))
    return lowered(sum(terms))


def _check(problem: TwoPoint, labels: Sequence[str]) -> None:
    """Refuse data that are not finite, and coefficients for which the form may not be coercive."""
    breaks = resolution.resolved(problem.sample, problem.breaks, problem.data)
    seen = resolution.survey(problem.sample, breaks)
    for j, label in enumerate(labels):
        if (bad := ~np.isfinite(seen.values[..., j])).any():
            raise InputError(f"{label} is not finite at x = {seen.points[bad][0]:.6g}.")

    nu, a = problem.nu, problem.data
    length = breaks[-1] - breaks[0]
    total, names = 0.0, []
    for k in reversed(range(nu)):
        name = f"a{2 * k}" if k == nu - 1 else f"(a{2 * k} - a{2 * k + 1}'/2)"
        alpha, x = _minimum(a[2 * k] - derivative(a[2 * k + 1], 1) / 2, breaks)
        # Poincare's inequality lets a higher derivative make up for a lower one.
        power = 2 * (nu - 1 - k)
        total += alpha * length**power
        names.append(f"{length:g}^{power} min {name}" if power and length != 1 else f"min {name}")
        if not total > 0:
            raise InputError(
                f"the coefficients break the assumption {' + '.join(names)} > 0: it is {total:.6g}, "
                f"as {name} is {alpha:.6g} at x = {x:.6g}. See {labels[2 * k]}."
            )


def _minimum(expression: Any, breaks: np.ndarray) -> tuple[float, float]:
    """The least value and where it is taken, found by zooming in on each cell's least sample."""
    lower, upper, cells = breaks[:-1], breaks[1:], np.arange(len(breaks) - 1)
    size = None
    for _ in range(12):
        points = np.linspace(lower, upper, 129, axis=1)
        values = np.nan_to_num(
            evaluate(expression, points[..., None]), nan=math.inf, posinf=math.inf
        )
        size = np.median(np.abs(values), axis=1) if size is None else size
        best = values.argmin(axis=1)
        lower, upper = (points[cells, np.clip(best + step, 0, 128)] for step in (-1, 1))
    least = values[cells, best]
    least = np.where(np.abs(least) < 1e-15 * size, 0.0, least)
    return float(least.min()), float(points[cells, best][least.argmin()])
