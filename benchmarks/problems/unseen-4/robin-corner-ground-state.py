"""The ground state of a quadrilateral with an attracting edge, as in surface superconductivity.

-Laplace u + 5 a^2 u = k u, with du/dn = a u on the edge and a = 1000. A corner of angle t binds
the state exp(-a s/sin(t/2)), with s along its bisector, and k = a^2 (5 - 1/sin(t/2)^2).
The angles are 60, 63, 166 and 71 degrees, so the lowest k is a^2, to within exp(-1000).
"""

from math import cos, radians, sin, sqrt

from ufl import grad, inner

import goalfem

ATTRACTION = 1000.0


def stiffness(u, v, domain):
    bulk = inner(grad(u), grad(v)) + 5 * ATTRACTION**2 * u * v
    return bulk * domain.dx() - ATTRACTION * u * v * domain.ds()


def case() -> tuple[goalfem.Problem, list]:
    bend = [1 - 0.03 * cos(radians(63)), 0.03 * sin(radians(63))]
    points = [[0, 0], [1, 0], bend, [0.4, 0.4 * sqrt(3)]]
    domain = goalfem.polygon(points, ["edge"] * 4, size=0.125)
    problem = goalfem.Eigenproblem(domain, stiffness, [])
    return problem, [goalfem.Eigenvalue(1, name="ground", rtol=1e-4)]
