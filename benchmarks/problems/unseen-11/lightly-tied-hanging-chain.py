"""Lowest tone of a hanging chain whose foot is tied with a tension of 1e-6 of its weight.

The tension is a plain linear function that never vanishes. The mode is logarithmic over six
decades at the foot, so the eigenvalue creeps down with each halving, and the tolerance is loose.
"""

from ufl import Form, grad, inner
from ufl.core.expr import Expr

import goalfem


def stiffness(u: Expr, v: Expr, domain: goalfem.Domain) -> Form:
    """The work of the tension, which grows with the height."""
    return (domain.x[0] + 1e-6) * inner(grad(u), grad(v)) * domain.dx()


def case() -> tuple[goalfem.Problem, list]:
    """The problem and its goals."""
    problem = goalfem.Eigenproblem(goalfem.grid(8), stiffness, [goalfem.Dirichlet(0)])
    return problem, [goalfem.Eigenvalue(1, name="lowest", rtol=1e-2)]
