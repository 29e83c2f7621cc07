"""The ground state of seven equal quantum dots and one small, deep donor well.

-Laplace(u) + V u = E u on [0, 12] x [0, 6], with u = 0 on the walls. V is -80 in seven discs of
radius 0.5, -2252.4 in one of radius 0.02, and 0 elsewhere. The wells are so far apart that each
has its own level, a root of k J1(k a) / J0(k a) = q K1(q a) / K0(q a) with q^2 = -E and
k^2 = E - V. That of the donor is the lowest.
"""

import ufl

import goalfem

DOTS = [(1.5, 1.5), (4.5, 1.5), (7.5, 1.5), (10.5, 1.5), (1.5, 4.5), (4.5, 4.5), (10.5, 4.5)]
WELLS = [(x, y, 0.5, 80.0) for x, y in DOTS] + [(7.6, 4.3, 0.02, 2252.4)]


def residual(u, v, domain):
    x, y = domain.x[0], domain.x[1]
    potential = sum(
        ufl.conditional(ufl.lt((x - a) ** 2 + (y - b) ** 2, radius**2), -depth, 0.0)
        for a, b, radius, depth in WELLS
    )
    return (ufl.inner(ufl.grad(u), ufl.grad(v)) + potential * u * v) * domain.dx()


def case() -> tuple[goalfem.Problem, list]:
    domain = goalfem.grid([16, 8], upper=[12, 6])
    problem = goalfem.Eigenproblem(domain, residual, [goalfem.Dirichlet(0)])
    return problem, [goalfem.Eigenvalue(1, name="ground", tol=2e-3)]
