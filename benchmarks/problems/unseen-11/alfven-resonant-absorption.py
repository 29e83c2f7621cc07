"""Resonant absorption of a surface wave: (e u')' = 4 e u, with e = x - 0.37 + 1e-6 i.

The real and imaginary parts are two fields. The coefficient is linear, yet the solution has a
logarithmic layer 1e-6 wide where its real part vanishes. That layer takes a finite power, and
a mesh that misses it finds almost none, at every degree.
"""

from ufl import Form, as_matrix, grad, inner
from ufl.core.expr import Expr

import goalfem

LOSS = 1e-6


def residual(u: Expr, v: Expr, domain: goalfem.Domain) -> Form:
    """The complex equation as a real system."""
    detuning = domain.x[0] - 0.37
    e = as_matrix([[detuning, -LOSS], [LOSS, detuning]])
    return (inner(e * grad(u), grad(v)) + 4 * inner(e * u, v)) * domain.dx()


def power(u: Expr, domain: goalfem.Domain) -> Form:
    """The power that is absorbed."""
    return LOSS * (inner(grad(u), grad(u)) + 4 * inner(u, u)) * domain.dx()


def case() -> tuple[goalfem.Problem, list]:
    """The problem and its goals."""
    conditions = [goalfem.Dirichlet([0, 0], on="left"), goalfem.Dirichlet([1, 0], on="right")]
    problem = goalfem.Problem(goalfem.grid(8), residual, conditions, shape=(2,))
    return problem, [goalfem.Functional(power, name="power", tol=1e-3)]
