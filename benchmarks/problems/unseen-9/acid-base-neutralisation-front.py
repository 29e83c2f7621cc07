"""An acid and a base diffuse towards each other, and react very fast.

Their difference is s = 2x - 1, and their sum solves u'' = Da (u^2 - s^2) / 2, with u = 1 at both
ends and Da = 1e15. At the front u = 2 W(0) / Da^(1/3), where W'' = W^2 - t^2 and W tends to |t|.
"""

from ufl import grad, inner

import goalfem

DAMKOEHLER = 1e15


def residual(u, v, domain):
    s = 2 * domain.x[0] - 1
    return (inner(grad(u), grad(v)) / DAMKOEHLER + (u**2 - s**2) / 2 * v) * domain.dx()


def case() -> tuple[goalfem.Problem, list]:
    problem = goalfem.Problem(goalfem.grid(8), residual, [goalfem.Dirichlet(1)], start=1)
    return problem, [goalfem.PointValue([0.5], name="unreacted", tol=2e-6)]
