"""The ground state of a round quantum dot that a thin, weak magnetic flux line pierces.

With a flux of a = 0.05 quanta, the state without angular momentum has
-Laplace(u) + a^2 u / r^2 = E u in the unit disc, and u = 0 on the rim.
The solution of finite energy is J_a(j r), where j is the first zero of J_a, and E = j^2.
"""

from pathlib import Path

import ufl

import goalfem

FLUX = 0.05


def residual(u, v, domain):
    potential = FLUX**2 / (domain.x[0] ** 2 + domain.x[1] ** 2)
    return (ufl.inner(ufl.grad(u), ufl.grad(v)) + potential * u * v) * domain.dx()


def case() -> tuple[goalfem.Problem, list]:
    domain = goalfem.read_mesh(Path(__file__).with_suffix(".geo"), 0.25)
    problem = goalfem.Eigenproblem(domain, residual, [goalfem.Dirichlet(0)])
    return problem, [goalfem.Eigenvalue(1, name="ground", rtol=2e-2)]
