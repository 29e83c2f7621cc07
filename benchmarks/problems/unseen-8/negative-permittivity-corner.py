"""The potential beside the square corner of a metal with a permittivity of -3.5.

The contrast lies outside the critical interval from -3 to -1/3, so the problem is well posed.
The solution is the singular mode in the boundary formula, with tan(3 s pi/4) = 3.5 tan(s pi/4).
"""

from ufl import And, conditional, grad, gt, inner

import goalfem

S = 0.28713258625741256
T = "abs(atan2(y - x, x + y))"
MODE = (
    f"(x^2 + y^2)^({S}/2)"
    f"*where({T} < pi/4, cos({S}*{T})/cos({S}*pi/4), cos({S}*(pi - {T}))/cos(3*{S}*pi/4))"
)


def residual(u, v, domain):
    k = conditional(And(gt(domain.x[0], 0), gt(domain.x[1], 0)), -3.5, 1.0)
    return k * inner(grad(u), grad(v)) * domain.dx()


def case() -> tuple[goalfem.Problem, list]:
    domain = goalfem.grid([8, 8], [-1, -1], [1, 1])
    problem = goalfem.Problem(domain, residual, [goalfem.Dirichlet(MODE)])
    return problem, [goalfem.PointValue([-0.3, 0.4], name="potential", rtol=1e-3)]
