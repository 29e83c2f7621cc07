"""Two species that exchange; the slow one is made below an oblique line."""

from ufl import conditional, grad, inner, lt

import goalfem

title = "Two species with widths 1e-7 and 1e-4 at an oblique jump of the source"
SLOW, FAST = 1e-7, 1e-4


def residual(u, v, domain):
    x = domain.x
    source = conditional(lt(x[1], 0.72 - 0.41 * x[0]), 1.0, 0.0)
    diffusion = SLOW**2 * inner(grad(u[0]), grad(v[0])) + FAST**2 * inner(grad(u[1]), grad(v[1]))
    exchange = (2 * u[0] - u[1] - source) * v[0] + (3 * u[1] - 2 * u[0]) * v[1]
    return (diffusion + exchange) * domain.dx()


def case():
    problem = goalfem.Problem(
        goalfem.grid([8, 8]), residual, [goalfem.Dirichlet([0, 0])], shape=(2,)
    )
    at = [0.4300000758706562, 0.543700185050381]  # 2e-7 above the line
    return problem, [goalfem.PointValue(at, of=lambda u, domain: u[0], name="slow", rtol=1e-5)]
