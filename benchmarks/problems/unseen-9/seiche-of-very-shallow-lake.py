"""The first seiche of a lake that is 10,000 times as long as it is deep.

Laplace u = 0, with du/dn = k u on the surface and no flux elsewhere. The lowest eigenvalue is 0,
and the second is pi tanh(pi d), for the length 1 and the depth d = 1e-4.
"""

from ufl import grad, inner

import goalfem


def residual(u, v, domain):
    return inner(grad(u), grad(v)) * domain.dx()


def mass(u, v, domain):
    return u * v * domain.ds("top")


def case() -> tuple[goalfem.Problem, list]:
    domain = goalfem.grid([8, 8], upper=[1, 1e-4])
    problem = goalfem.Eigenproblem(domain, residual, mass=mass)
    return problem, [goalfem.Eigenvalue(2, name="seiche", rtol=1e-6)]
