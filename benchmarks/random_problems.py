"""How often the error bar holds on random problems with closed forms.

The layers are on the unit interval or square, with a factor sin(pi y) on all data in 2D::

    -eps laplace(u) + b du/dx + c u = cos(k x + phase)

A third of them have boundary values that all but cancel the layers, so that a faint one is left.
The sines are modes of a held rectangle, as a membrane, a plate or an eigenproblem.
"""

import argparse
import cmath
import math
import random
import statistics
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from ufl import Form, grad, inner

import goalfem
from goalfem import Dirichlet, Mean, PointValue, Reaction
from goalfem.adaptivity.goals.functionals import Goal
from goalfem.reports.tables import Column, Table
from goalfem.typing import Expr

MAX_DOFS = 8000


@dataclass(frozen=True)
class Equation:
    """Its solutions in x are a wave, plus one exponential that decays from each end."""

    dim: int
    eps: float
    b: float
    c: float
    k: float
    phase: float

    def rates_and_factors(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the three terms: factor * exp(rate * (x - origin)), with the origins 0, 0 and 1."""
        c = self.c + self.eps * math.pi**2 * (self.dim - 1)
        root = self.b + math.sqrt(self.b**2 + 4 * self.eps * c)
        wave = cmath.exp(1j * self.phase) / (self.eps * self.k**2 + 1j * self.b * self.k + c)
        return np.array([1j * self.k, -2 * c / root, root / (2 * self.eps)]), np.array([wave, 1, 1])

    def terms(self, x: float, derivative: int = 0) -> np.ndarray:
        rates, factors = self.rates_and_factors()
        return (factors * rates**derivative * np.exp(rates * (x - np.array([0, 0, 1])))).real

    def means(self) -> np.ndarray:
        rates, factors = self.rates_and_factors()
        inward = rates * np.array([1, 1, -1])
        return (factors * [np.expm1(rate) / rate if rate else 1 for rate in inward]).real


class Trial(NamedTuple):
    problem: goalfem.Problem
    goal: Goal
    truth: float
    uncertainty: float


def layers(draw: random.Random, dim: int) -> Trial:
    b = draw.choice([0, draw.uniform(0.5, 2), draw.uniform(0.5, 2)])
    c = draw.uniform(0.1, 5) * (draw.choice([0, 1]) if b else 1)
    eps = 10 ** draw.uniform(-7, 0)
    equation = Equation(dim, eps, b, c, draw.uniform(0.5, 8), draw.uniform(0, 3))
    left, right = draw.uniform(-1, 1), draw.uniform(-1, 1)
    end = draw.choice(["held", "insulated", "faint"])
    first, last = equation.terms(0), equation.terms(1, int(end == "insulated"))
    if end == "faint":
        left = left if b else float(first[0]) + 10 ** draw.uniform(-6, -2)
        right = float(last[0] + (left - first[0]) * last[1]) + 10 ** draw.uniform(-6, -2)
    misfits = [left - first[0], right * (end != "insulated") - last[0]]
    weights = np.array([1, *np.linalg.solve([first[1:], last[1:]], misfits)])

    across = "*sin(pi*y)" * (dim - 1)
    conditions = [Dirichlet(f"({left}){across}", "left")]
    conditions += [Dirichlet(f"({right}){across}", "right")] * (end != "insulated")
    conditions += [Dirichlet(0, ["bottom", "top"])] * (dim - 1)
    problem = goalfem.diffusion(
        goalfem.grid([8] * dim),
        conditions,
        conductivity=eps,
        velocity=[b, 0][:dim] if b else None,
        reaction=c,
        source=f"cos({equation.k}*x + {equation.phase}){across}",
    )
    x = draw.choice([0.0, 1.0, draw.random(), 1 - 10 ** draw.uniform(-6, -1)])
    y = draw.uniform(0.2, 0.8)
    at_y, over_y = (math.sin(math.pi * y), 2 / math.pi) if dim == 2 else (1, 1)
    goal, terms = draw.choice(
        [
            (PointValue([x, y][:dim]), at_y * equation.terms(x)),
            (PointValue([x, y][:dim], of=lambda u, _: u.dx(0)), at_y * equation.terms(x, 1)),
            (Mean(), over_y * equation.means()),
            (Reaction("left"), -eps * over_y * equation.terms(0, 1)),
        ]
    )
    rounding = 1e-15 * (1 + abs(weights).max() + abs(first[0])) * abs(terms).sum()
    return Trial(problem, goal, float(weights @ terms), float(rounding))


def sines(draw: random.Random) -> Trial:
    length, cells = draw.choice([1, 2, draw.uniform(1, 4)]), draw.choice([4, 5, 6, 8, 10])
    domain, held = goalfem.grid([cells, cells], [0, 0], [length, 1]), [Dirichlet(0)]
    modes = sorted(product(range(1, 9), repeat=2), key=lambda m: math.hypot(m[0] / length, m[1]))
    number, kind = draw.randint(1, 4), draw.choice(["membrane", "membrane", "plate", "mode"])
    kx, ky = math.pi * modes[number - 1][0] / length, math.pi * modes[number - 1][1]
    value, shape = kx**2 + ky**2, f"sin({kx}*x)*sin({ky}*y)"
    if kind == "mode":
        problem = goalfem.Eigenproblem(domain, _stiffness, held)
        return Trial(problem, goalfem.Eigenvalue(number), value, 1e-15 * value)
    build, height = (
        (goalfem.plate, value**-2) if kind == "plate" else (goalfem.diffusion, 1 / value)
    )
    goal, mean = draw.choice(
        [
            (Mean(of=f"u*{shape}"), height / 4),
            (Mean(of="u^2"), height**2 / 4),
            (Mean(of=lambda u, _: inner(grad(u), grad(u))), value * height**2 / 4),
        ]
    )
    return Trial(build(domain, held, source=shape), goal, mean, 1e-15 * mean)


def _stiffness(u: Expr, v: Expr, domain: goalfem.Domain) -> Form:
    return inner(grad(u), grad(v)) * domain.dx()


FAMILIES: dict[str, Callable[[random.Random], Trial]] = {
    "layers-1d": partial(layers, dim=1),
    "layers-2d": partial(layers, dim=2),
    "sines": sines,
}


class Outcome(NamedTuple):
    """The shares are the true error over the bar, on the steps that have one."""

    is_converged: bool
    is_beyond_tolerance: bool
    shares: Sequence[float]


def outcome(seed: int, family: str) -> Outcome:
    draw = random.Random(seed)
    problem, goal, truth, uncertainty = FAMILIES[family](draw)
    tol = 10 ** draw.uniform(-6, -1) * max(abs(truth), 1e-9)
    lowest = problem.lowest_degree
    degree = draw.choice([lowest, lowest + 1, lowest + 2, None, None])
    result = goalfem.solve(problem, goal, tol=tol, degree=degree, max_dofs=MAX_DOFS)
    answers = (answer for step in result.steps for answer in step.goals.values())
    shares = [abs(a.value - truth) / (a.error + uncertainty) for a in answers if a.error]
    if max(shares, default=0) > 1:
        print(f"{family}, seed {seed}: {max(shares):.2f} times the bar", file=sys.stderr)
    is_converged = result.status == "converged"
    return Outcome(is_converged, abs(result.value - truth) > tol + uncertainty, shares)


def summary(family: str, outcomes: Sequence[Outcome]) -> dict[str, object]:
    converged = [each for each in outcomes if each.is_converged]
    return {
        "family": family,
        "runs": len(outcomes),
        "bar holds": sum(max(each.shares, default=0) <= 1 for each in outcomes),
        "converged": len(converged),
        "outside the bar": sum(each.shares[-1] > 1 for each in converged),
        "outside the tolerance": sum(each.is_beyond_tolerance for each in converged),
        "worst error/bar": max(share for each in outcomes for share in each.shares),
        "bar/error": 1 / statistics.median(each.shares[-1] for each in converged),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=500, help="problems of each family")
    parser.add_argument("--families", nargs="+", default=list(FAMILIES), choices=FAMILIES)
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.count)
    rows = [summary(name, [outcome(seed, name) for seed in seeds]) for name in arguments.families]
    columns = [Column(key, key, ".1f" if "/" in key else ",d") for key in rows[0]]
    print(Table(columns, rows).markdown())


if __name__ == "__main__":
    main()
