"""The third mode of a sector of one degree. The modes crowd into the wide end of a needle,
and their eigenvalues lie only 8% apart."""

from pathlib import Path

import ufl
from ufl.core.expr import Expr

import goalfem


def residual(u: Expr, v: Expr, domain: goalfem.Domain) -> ufl.Form:
    return ufl.inner(ufl.grad(u), ufl.grad(v)) * domain.dx()


def case() -> tuple[goalfem.Problem, list]:
    domain = goalfem.read_mesh(Path(__file__).with_suffix(".geo"), 0.2)
    problem = goalfem.Eigenproblem(domain, residual, [goalfem.Dirichlet(0)])
    return problem, [goalfem.Eigenvalue(3, name="third_eigenvalue", rtol=1e-4)]
