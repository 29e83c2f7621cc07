"""The third relaxation rate of a particle in a double well, under weak noise.

-eps u'' + (x^3 - x) u' = k u on (-1.3, 1.7), with reflecting ends. Two rates are (nearly) zero. The
third belongs to a mode of width sqrt(eps) on top of the barrier: k = 1 - 3 eps + O(eps^2). The
reference comes from the equivalent Schroedinger operator in a basis of Hermite functions.
"""

import goalfem

EPS = 1e-5


def residual(u, v, domain):
    x = domain.x[0]
    return (EPS * u.dx(0) * v.dx(0) + (x**3 - x) * u.dx(0) * v) * domain.dx()


def case() -> tuple[goalfem.Problem, list]:
    problem = goalfem.Eigenproblem(goalfem.grid(16, [-1.3], [1.7]), residual)
    return problem, [goalfem.Eigenvalue(3, name="rate", rtol=1e-6)]
