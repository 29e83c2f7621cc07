"""Shercliff's flow: velocity u[0] and induced field u[1] in a square duct with insulating walls."""

from ufl import grad, inner

import goalfem

title = "Flow rate of a duct at Hartmann number 1e5, layers 1e-5 and 3e-3"
HARTMANN = 1e5


def residual(u, v, domain):
    coupling = HARTMANN * (u[1].dx(1) * v[0] + u[0].dx(1) * v[1])
    return (inner(grad(u), grad(v)) - coupling - HARTMANN * v[0]) * domain.dx()


def case():
    duct = goalfem.polygon([[-1, -1], [1, -1], [1, 1], [-1, 1]], size=0.25)
    problem = goalfem.Problem(duct, residual, [goalfem.Dirichlet([0, 0])], shape=(2,))
    return problem, [goalfem.Integral(lambda u, domain: u[0], name="flow", rtol=1e-6)]
