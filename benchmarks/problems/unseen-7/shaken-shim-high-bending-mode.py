"""A thin shim, shaken just above the resonance of its 41st bending mode.

Plane stress on [0, 1] x [0, 0.001] with Young's modulus 1, Poisson's ratio 0.3 and density 1:
-div(stress) - omega^2 u = (0, 1). Both ends hold u_y = 0 and are free along x. The goal is the
mean of u_y. The solution is a series over odd n, with u_x in cos(n pi x) and u_y in sin(n pi x).
Each term is a constant u_y plus the two antisymmetric Lamb waves that free the faces of traction.
"""

import ufl

import goalfem

POISSON = 0.3
OMEGA = 4.781


def residual(u, v, domain):
    strain = ufl.sym(ufl.grad(u))
    stress = strain / (1 + POISSON) + POISSON / (1 - POISSON**2) * ufl.div(u) * ufl.Identity(2)
    work = ufl.inner(stress, ufl.sym(ufl.grad(v))) - OMEGA**2 * ufl.inner(u, v)
    return (work - v[1]) * domain.dx()


def case() -> tuple[goalfem.Problem, list]:
    domain = goalfem.grid([16, 2], upper=[1, 1e-3])
    supports = [goalfem.Dirichlet(["free", 0], on=["left", "right"])]
    problem = goalfem.Problem(domain, residual, supports, shape=(2,))
    return problem, [goalfem.Mean("u[1]", name="deflection", rtol=1e-2)]
