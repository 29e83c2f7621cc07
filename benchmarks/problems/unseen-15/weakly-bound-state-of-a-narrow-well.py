"""A Gaussian well of width 1e-4 binds one state, 50 times wider than itself. Until the mesh
resolves both lengths, the lowest mode that it shows is a smooth one of the box."""

import ufl
from ufl.core.expr import Expr

import goalfem


def residual(u: Expr, v: Expr, domain: goalfem.Domain) -> ufl.Form:
    x = domain.x
    well = -5e7 * ufl.exp(-1e8 * ((x[0] - 0.43) ** 2 + (x[1] - 0.56) ** 2))
    return (ufl.inner(ufl.grad(u), ufl.grad(v)) + well * u * v) * domain.dx()


def case() -> tuple[goalfem.Problem, list]:
    domain = goalfem.grid([8, 8])
    problem = goalfem.Eigenproblem(domain, residual, [goalfem.Dirichlet(0)])
    return problem, [goalfem.Eigenvalue(1, name="ground_state", rtol=1e-2)]
