"""Darcy flow through four blocks of sand and silt, with Raviart-Thomas elements.

The permeabilities 1 and 1/50 alternate, and the head falls by 1 from left to right. By Keller's
duality the discharge is exactly their geometric mean, 1/sqrt(50).
"""

import basix.ufl
import ufl

import goalfem


def element(cell, degree):
    flux = basix.ufl.element("RT", cell, degree)
    head = basix.ufl.element("DG", cell, degree - 1)
    return basix.ufl.mixed_element([flux, head])


def residual(u, v, domain):
    flux, head = ufl.split(u)
    w, q = ufl.split(v)
    x, y = domain.x[0], domain.x[1]
    silt = ufl.Or(ufl.And(x < 0.5, y > 0.5), ufl.And(x > 0.5, y < 0.5))
    resistance = ufl.conditional(silt, 50.0, 1.0)
    inside = resistance * ufl.dot(flux, w) - head * ufl.div(w) - q * ufl.div(flux)
    return inside * domain.dx() + ufl.dot(w, domain.n) * domain.ds("left")


def discharge(u, domain):
    return ufl.dot(ufl.split(u)[0], domain.n) * domain.ds("right")


def case() -> tuple[goalfem.Problem, list]:
    sealed = goalfem.Dirichlet([0, 0], on=["bottom", "top"], field=0)
    problem = goalfem.Problem(goalfem.grid([8, 8]), residual, [sealed], element=element)
    return problem, [goalfem.Functional(discharge, name="discharge", rtol=1e-2)]
