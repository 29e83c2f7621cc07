"""A discontinuous Galerkin form, by interior penalties: the heat in an L-shaped plate."""

import basix.ufl
from ufl import avg, dot, grad, jump

import goalfem


def residual(u, v, domain):
    n = domain.n
    inside = (dot(grad(u), grad(v)) - v) * domain.dx()
    between = -dot(avg(grad(u)), jump(v, n)) * domain.dS()
    return inside + between - dot(grad(u), n) * v * domain.ds()


def penalties(u, v, domain, degree):
    """These vanish for the exact solution. They must suit the dual too, of one degree more."""
    n, sigma = domain.n, 8 * (degree + 1) ** 2 / domain.h
    between = dot(avg(sigma) * jump(v, n) - avg(grad(v)), jump(u, n)) * domain.dS()
    return between + (sigma * v - dot(grad(v), n)) * u * domain.ds()


plate = goalfem.grid([4, 4], [-1, -1], [1, 1], remove="x > 0 and y < 0")
problem = goalfem.Problem(
    plate,
    residual,
    element=lambda cell, degree: basix.ufl.element("DG", cell, degree),
    stabilisation=penalties,
)
result = goalfem.solve(problem, goalfem.Integral(), tol=1e-6, degree=2)

if plate.comm.rank == 0:
    print(f"heat = {result.value:.8f} +- {result.error:.1e}, with {result.dofs} unknowns")
