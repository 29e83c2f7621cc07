"""The lateral gradient in a very thin metal film on a heated face.

The film conducts along the boundary (Wentzell's condition). It rounds off the logarithmic gradient
at the cold corners within 1e-5, a length that neither the geometry nor the data show.
"""

from ufl import Form, grad, inner
from ufl.core.expr import Expr

import goalfem


def case() -> tuple[goalfem.Problem, list]:
    """Returns the problem and its goals."""

    def residual(u: Expr, v: Expr, domain: goalfem.Domain) -> Form:
        film = (1e-5 * u.dx(0) * v.dx(0) - v) * domain.ds("bottom")
        return inner(grad(u), grad(v)) * domain.dx() + film

    def gradient(u: Expr, domain: goalfem.Domain) -> Form:
        return u.dx(0) ** 2 * domain.ds("bottom")

    cold = goalfem.Dirichlet(0, on=["left", "right", "top"])
    problem = goalfem.Problem(goalfem.grid([8, 8]), residual, [cold])
    return problem, [goalfem.Functional(gradient, name="gradient", rtol=1e-4)]
