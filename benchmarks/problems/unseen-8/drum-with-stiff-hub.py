"""The lowest tone of a unit drum whose hub, r < 0.3, is made rigid by a stiffness of 1e8.

-div(k grad u) = lambda u, with u = 0 on the rim. The mode is J_0(r sqrt(lambda / k)) in the hub
and a combination of J_0 and Y_0 outside; matching value and flux gives lambda.
"""

from pathlib import Path

from ufl import conditional, grad, inner, lt

import goalfem


def stiffness(u, v, domain):
    k = conditional(lt(inner(domain.x, domain.x), 0.3**2), 1e8, 1.0)
    return k * inner(grad(u), grad(v)) * domain.dx()


def case() -> tuple[goalfem.Problem, list]:
    domain = goalfem.read_mesh(Path(__file__).with_suffix(".geo"), 0.25)
    problem = goalfem.Eigenproblem(domain, stiffness, [goalfem.Dirichlet(0)])
    return problem, [goalfem.Eigenvalue(1, name="tone", rtol=1e-5)]
