"""The third long-wave mode trapped on a shoal that nearly dries.

The depth is the quadratic 1e-8 + r^2, on a quarter of a square basin. The modes oscillate in log r,
down to r = 1e-4, so a coarse mesh lacks most of the low ones and puts others in their places.
"""

from ufl import Form, grad, inner
from ufl.core.expr import Expr

import goalfem


def case() -> tuple[goalfem.Problem, list]:
    """Returns the problem and its goals."""

    def stiffness(u: Expr, v: Expr, domain: goalfem.Domain) -> Form:
        depth = 1e-8 + domain.x[0] ** 2 + domain.x[1] ** 2
        return depth * inner(grad(u), grad(v)) * domain.dx()

    sea = goalfem.Dirichlet(0, on=["right", "top"])
    problem = goalfem.Eigenproblem(goalfem.grid([8, 8]), stiffness, [sea])
    return problem, [goalfem.Eigenvalue(3, name="third", rtol=1e-5)]
