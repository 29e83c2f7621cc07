"""How often the error bar holds on random problems of convection, diffusion and reaction.

On the unit interval or square, with a factor sin(pi y) on all data in 2D::

    -eps laplace(u) + b du/dx + c u = cos(k x + phase)

A third of them have boundary values that all but cancel the layers, so that a faint one is left.
"""

import argparse
import cmath
import math
import random
import statistics
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

import goalfem
from goalfem import Dirichlet, Mean, PointValue, Reaction
from goalfem.adaptivity.goals.functionals import Goal
from goalfem.reports.tables import Column, Table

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


def trial(draw: random.Random, dim: int) -> Trial:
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


class Outcome(NamedTuple):
    """The shares are the true error over the bar, on the steps that have one."""

    is_converged: bool
    is_beyond_tolerance: bool
    shares: Sequence[float]


def outcome(seed: int, dim: int) -> Outcome:
    draw = random.Random(seed)
    problem, goal, truth, uncertainty = trial(draw, dim)
    tol = 10 ** draw.uniform(-6, -1) * max(abs(truth), 1e-9)
    degree = draw.choice([1, 2, 3, None, None])
    result = goalfem.solve(problem, goal, tol=tol, degree=degree, max_dofs=MAX_DOFS)
    answers = (answer for step in result.steps for answer in step.goals.values())
    shares = [abs(a.value - truth) / (a.error + uncertainty) for a in answers if a.error]
    if max(shares, default=0) > 1:
        print(f"{dim}D, seed {seed}: {max(shares):.2f} times the bar", file=sys.stderr)
    is_converged = result.status == "converged"
    return Outcome(is_converged, abs(result.value - truth) > tol + uncertainty, shares)


def summary(dim: int, outcomes: Sequence[Outcome]) -> dict[str, object]:
    converged = [each for each in outcomes if each.is_converged]
    return {
        "dimension": dim,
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
    parser.add_argument("--count", type=int, default=1000, help="problems in each dimension")
    parser.add_argument("--dimensions", type=int, nargs="+", default=[1, 2], choices=[1, 2])
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.count)
    rows = [summary(dim, [outcome(seed, dim) for seed in seeds]) for dim in arguments.dimensions]
    columns = [Column(key, key, ".1f" if "/" in key else ",d") for key in rows[0]]
    print(Table(columns, rows).markdown())


if __name__ == "__main__":
    main()
