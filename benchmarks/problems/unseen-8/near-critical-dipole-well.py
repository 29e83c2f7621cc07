"""The lowest level in an attractive inverse-square potential, a little short of collapse.

-u'' - 0.24 u / x^2 = E u on (0, 1), with u = 0 at both ends. The form is coercive by Hardy's
inequality. The mode is sqrt(x) J_0.1(j x) and E = j^2, where j is the first zero of J_0.1.
"""

from ufl import grad, inner

import goalfem


def stiffness(u, v, domain):
    return (inner(grad(u), grad(v)) - 0.24 * u * v / domain.x[0] ** 2) * domain.dx()


def case() -> tuple[goalfem.Problem, list]:
    problem = goalfem.Eigenproblem(goalfem.grid(8), stiffness, [goalfem.Dirichlet(0)])
    return problem, [goalfem.Eigenvalue(1, name="level", rtol=5e-3)]
