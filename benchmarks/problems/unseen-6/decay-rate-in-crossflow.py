"""The slowest decay of a pollutant in a uniform flow b = (36, 15) across the unit square.

The mode is exp(b.x/2) sin(pi x) sin(pi y), and its rate is |b|^2/4 + 2 pi^2.
"""

from ufl import as_vector, dot, grad, inner

import goalfem


def transport(u, v, domain):
    return (inner(grad(u), grad(v)) + dot(as_vector([36.0, 15.0]), grad(u)) * v) * domain.dx()


def case() -> tuple[goalfem.Problem, list]:
    problem = goalfem.Eigenproblem(goalfem.grid([8, 8]), transport, [goalfem.Dirichlet(0)])
    return problem, [goalfem.Eigenvalue(1, name="rate", rtol=1e-8)]
