"""The slowest decay rate of a tracer in a strong drift. The left and right eigenfunctions sit
in opposite corners, so the eigenvalue is very ill-conditioned."""

import ufl
from ufl.core.expr import Expr

import goalfem


def residual(u: Expr, v: Expr, domain: goalfem.Domain) -> ufl.Form:
    drift = ufl.dot(ufl.as_vector([40.0, 20.0]), ufl.grad(u))
    return (ufl.inner(ufl.grad(u), ufl.grad(v)) + drift * v) * domain.dx()


def case() -> tuple[goalfem.Problem, list]:
    domain = goalfem.grid([8, 8])
    problem = goalfem.Eigenproblem(domain, residual, [goalfem.Dirichlet(0)])
    return problem, [goalfem.Eigenvalue(1, name="decay_rate", rtol=1e-3)]
