"""A driven square membrane with a heavy, limp seam along y = 1/2, which guides short waves.

-Laplace u - 30 u - 1000 delta(y - 1/2) u = 1, with u = 0 on the frame. With
k^2 = (n pi)^2 - 30, u(x, 1/2) is the sum over odd n of
4 sin(n pi x) (1 - sech(k/2)) / (n pi k^2 (1 - 1000 tanh(k/2) / (2 k))).
"""

from pathlib import Path

from ufl import avg, grad, inner

import goalfem


def residual(u, v, domain):
    sheet = (inner(grad(u), grad(v)) - 30 * u * v - v) * domain.dx()
    return sheet - 1000 * avg(u) * avg(v) * domain.dS("seam")


def case() -> tuple[goalfem.Problem, list]:
    domain = goalfem.read_mesh(Path(__file__).with_suffix(".geo"))
    problem = goalfem.Problem(domain, residual, [goalfem.Dirichlet(0, on="frame")])
    return problem, [goalfem.PointValue([0.5, 0.5], name="centre", rtol=1e-3)]
