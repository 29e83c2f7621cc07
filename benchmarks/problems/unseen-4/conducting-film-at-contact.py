"""The temperature gradient in a thin heated film, where it meets a cold wall.

The film has the sheet conductance c = 1e-6, and lies on top of a unit square of conductivity 1.
It takes in unit heat per length, and u = 0 on the left. With k = (j + 1/2) pi,
du/dx at (0, 1) is the sum over j >= 0 of 2/(k tanh k + c k^2).
"""

from ufl import grad, inner

import goalfem

CONDUCTANCE = 1e-6


def residual(u, v, domain):
    film = CONDUCTANCE * u.dx(0) * v.dx(0) - v
    return inner(grad(u), grad(v)) * domain.dx() + film * domain.ds("top")


def case() -> tuple[goalfem.Problem, list]:
    problem = goalfem.Problem(goalfem.grid([8, 8]), residual, [goalfem.Dirichlet(0, on="left")])
    return problem, [goalfem.PointValue([0, 1], of="grad(u)[0]", name="gradient", rtol=2e-3)]
