"""The second level in an inverse-square attraction, at 91% of Hardy's limit.

The modes go as x^0.65 at the wall, and their kinetic and potential energies nearly cancel there.
The error falls as h^0.3, a rate that the potential's strength sets, and not its power.
"""

from ufl import Form, grad, inner
from ufl.core.expr import Expr

import goalfem


def energy(u: Expr, v: Expr, domain: goalfem.Domain) -> Form:
    return (inner(grad(u), grad(v)) - 0.2275 / domain.x[0] ** 2 * u * v) * domain.dx()


def case() -> tuple[goalfem.Problem, list]:
    problem = goalfem.Eigenproblem(goalfem.grid(8), energy, [goalfem.Dirichlet(0)])
    return problem, [goalfem.Eigenvalue(2, name="second", rtol=1e-3)]
