"""The lowest tone of a round membrane whose stiffness tapers almost to nothing at the centre.

-div((r^2 + a^2) grad u) = k u on the unit disc, with a = 1e-6 and u = 0 on the rim. The lowest mode
is 2F1(1/2 + i t, 1/2 - i t; 1; -r^2/a^2) with k = 1 + 4 t^2, where t is its first root at r = 1.
"""

from pathlib import Path

from ufl import grad, inner

import goalfem

CORE = 1e-6


def stiffness(u, v, domain):
    return (inner(domain.x, domain.x) + CORE**2) * inner(grad(u), grad(v)) * domain.dx()


def case() -> tuple[goalfem.Problem, list]:
    disc = goalfem.read_mesh(str(Path(__file__).with_suffix(".geo")), 0.25)
    problem = goalfem.Eigenproblem(disc, stiffness, [goalfem.Dirichlet(0)])
    return problem, [goalfem.Eigenvalue(1, name="eigenvalue", rtol=5e-2)]
