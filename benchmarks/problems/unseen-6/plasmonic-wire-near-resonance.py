"""A wire of permittivity -1.1 and radius 0.3 in a uniform field, in the quasi-static limit.

The potential is -20 x inside, and x (1 - 21 * 0.09/r^2) outside. The interface is smooth and
the permittivity is not -1, nor a resonance of the box, so the problem is well posed.
"""

from ufl import conditional, dot, grad, inner, lt

import goalfem


def residual(u, v, domain):
    permittivity = conditional(lt(dot(domain.x, domain.x), 0.09), -1.1, 1.0)
    return permittivity * inner(grad(u), grad(v)) * domain.dx()


def case() -> tuple[goalfem.Problem, list]:
    corners = [[-1, -1], [1, -1], [1, 1], [-1, 1]]
    domain = goalfem.polygon(corners, ["box"] * 4, size=0.25)
    far = goalfem.Dirichlet("x*(1 - 1.89/(x^2 + y^2))")
    field = goalfem.PointValue([0.29, 0.1], of="grad(u)[0]", name="field", rtol=1e-4)
    return goalfem.Problem(domain, residual, [far]), [field]
