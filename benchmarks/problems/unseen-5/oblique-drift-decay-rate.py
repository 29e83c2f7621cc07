"""The slowest decay rate of a solute that an oblique stream washes out of a square.

-Laplace u + b . grad u = k u, with b = (30, 16) and u = 0 on the boundary. The mode is
exp(b . x / 2) sin(pi x) sin(pi y), so k = |b|^2 / 4 + 2 pi^2. The left and right modes lie in
opposite corners, and hardly overlap.
"""

from ufl import as_vector, dot, grad, inner

import goalfem


def transport(u, v, domain):
    return (inner(grad(u), grad(v)) + dot(as_vector([30.0, 16.0]), grad(u)) * v) * domain.dx()


def case() -> tuple[goalfem.Problem, list]:
    problem = goalfem.Eigenproblem(goalfem.grid([8, 8]), transport, [goalfem.Dirichlet(0)])
    return problem, [goalfem.Eigenvalue(1, name="rate", rtol=1e-8)]
