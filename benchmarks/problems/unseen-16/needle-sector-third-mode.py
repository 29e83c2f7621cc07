"""The third mode of a membrane that is a sector of 0.36 degrees. The low modes are crowded,
and all lie in the last tenth of the needle, which the first cells span."""

from pathlib import Path

import ufl
from ufl.core.expr import Expr

import goalfem


def stiffness(u: Expr, v: Expr, domain: goalfem.Domain) -> ufl.Form:
    return ufl.inner(ufl.grad(u), ufl.grad(v)) * domain.dx()


def case() -> tuple[goalfem.Problem, list]:
    domain = goalfem.read_mesh(Path(__file__).with_name("needle-sector-third-mode.geo"), 0.1)
    problem = goalfem.Eigenproblem(domain, stiffness, [goalfem.Dirichlet(0)])
    return problem, [goalfem.Eigenvalue(3, name="third", rtol=1e-5)]
