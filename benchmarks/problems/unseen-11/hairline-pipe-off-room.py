"""Tones of a closed pipe, 2e-4 wide, that opens into a room.

The pipe's modes lie among those of the room, and have almost no mass. Their end correction,
about 2e-3 of the eigenvalue, comes from two re-entrant corners between needle cells and large ones.
"""

from ufl import Form, grad, inner
from ufl.core.expr import Expr

import goalfem


def stiffness(u: Expr, v: Expr, domain: goalfem.Domain) -> Form:
    """The Laplacian's form."""
    return inner(grad(u), grad(v)) * domain.dx()


def case() -> tuple[goalfem.Problem, list]:
    """The problem and its goals."""
    points = [
        [-1, 0],
        [0, 0],
        [0, 0.3],
        [0.7, 0.3],
        [0.7, 0.3002],
        [0, 0.3002],
        [0, 0.8],
        [-1, 0.8],
    ]
    domain = goalfem.polygon(points, ["wall"] * 7 + ["open"], size=0.2)
    problem = goalfem.Eigenproblem(domain, stiffness, [goalfem.Dirichlet(0, on="open")])
    return problem, [
        goalfem.Eigenvalue(2, name="quarter_wave", rtol=1e-6),
        goalfem.Eigenvalue(6, name="three_quarter_wave", rtol=1e-6),
    ]
