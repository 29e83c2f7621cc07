"""The quasi-static field just inside a metal wire of relative permittivity K = -1.02.

The wire has radius 0.3 and centre (0.5, 0), in the unit disc with u = x on its rim. Its edge is
smooth, K is not -1 and no denominator below is zero, so the problem is well posed. With
s = x + i y, the map w = (s - b)/(1 - b s) makes the circles concentric, with inner radius q.
In the wire, u = b + Re sum over j >= 1 of 2 (1 - b^2) (-b)^(j - 1) w^j/(1 + K + (1 - K) q^(2j)).
"""

from pathlib import Path

from ufl import grad, inner

import goalfem

PERMITTIVITY = -1.02


def residual(u, v, domain):
    work = inner(grad(u), grad(v))
    return work * domain.dx("glass") + PERMITTIVITY * work * domain.dx("wire")


def case() -> tuple[goalfem.Problem, list]:
    domain = goalfem.read_mesh(Path(__file__).with_suffix(".geo"), 0.2)
    problem = goalfem.Problem(domain, residual, [goalfem.Dirichlet("x", on="rim")])
    return problem, [goalfem.PointValue([0.799, 0], of="grad(u)[0]", name="field", rtol=1e-4)]
