"""The tones of a hard-walled room with a hairline vent.

The pressure is zero on 2e-5 of one wall. That lifts every tone by the inverse logarithm of the
vent's width, so each decade of scale round it counts alike, and both its ends are singular.
"""

from ufl import Form, grad, inner
from ufl.core.expr import Expr

import goalfem


def stiffness(u: Expr, v: Expr, domain: goalfem.Domain) -> Form:
    return inner(grad(u), grad(v)) * domain.dx()


def case() -> tuple[goalfem.Problem, list]:
    vent = goalfem.Dirichlet(0, on="bottom", where="abs(x - 0.37) < 1e-5")
    problem = goalfem.Eigenproblem(goalfem.grid([8, 6], upper=[1, 0.7]), stiffness, [vent])
    return problem, [
        goalfem.Eigenvalue(1, name="first", rtol=1e-4),
        goalfem.Eigenvalue(4, name="fourth", rtol=1e-5),
    ]
