"""-eps^2 lap u + u = 1 with u = 0, by symmetric interior penalty with Nitsche's wall terms."""

import basix.ufl
from ufl import avg, dot, grad, inner, jump

import goalfem

title = "Interior penalty: value inside the layer at a corner of 46 degrees, width 1e-5"
K = 1e-5**2


def residual(u, v, domain):
    n = domain.n
    cells = (K * inner(grad(u), grad(v)) + (u - 1) * v) * domain.dx()
    facets = K * (dot(avg(grad(u)), jump(v, n)) + dot(avg(grad(v)), jump(u, n))) * domain.dS()
    walls = K * (dot(grad(u), n) * v + dot(grad(v), n) * u) * domain.ds()
    return cells - facets - walls


def penalty(u, v, domain, degree):
    weight = 10 * (degree + 1) ** 2 * K
    facets = weight / avg(domain.h) * jump(u) * jump(v) * domain.dS()
    return facets + 2 * weight / domain.h * u * v * domain.ds()


def case():
    problem = goalfem.Problem(
        goalfem.polygon([[0.2, 0.1], [1.4, 0.35], [1.25, 0.9], [0.8, 1.05]], size=0.15),
        residual,
        [],
        element=lambda cell, degree: basix.ufl.element("DG", cell, degree),
        stabilisation=penalty,
    )
    at = [0.20003536599571656, 0.10001868813385485]  # 4e-5 from the first corner
    return problem, [goalfem.PointValue(at, name="corner", rtol=1e-4)]
