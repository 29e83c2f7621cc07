"""Sloshing in a narrow lead through an ice sheet.

The free surface is 2e-4 of the lid, and carries all the mass. The modes are singular at both of its
ends, and a first mesh has few unknowns on it. The first eigenvalue is zero.
"""

from ufl import Form, grad, inner
from ufl.core.expr import Expr

import goalfem


def case() -> tuple[goalfem.Problem, list]:
    """Returns the problem and its goals."""

    def stiffness(u: Expr, v: Expr, domain: goalfem.Domain) -> Form:
        return inner(grad(u), grad(v)) * domain.dx()

    def mass(u: Expr, v: Expr, domain: goalfem.Domain) -> Form:
        return u * v * domain.ds("top", "abs(x) < 1e-4")

    basin = goalfem.grid([8, 8], [-0.43, -1], [0.57, 0])
    problem = goalfem.Eigenproblem(basin, stiffness, mass=mass)
    return problem, [goalfem.Eigenvalue(5, name="fifth", rtol=1e-5)]
