"""The shear force at a point of a thin Reissner-Mindlin plate on hard simple supports.

The unknowns are the deflection and the two rotations; the load and the bending stiffness are 1.
For any thickness the shear force is the gradient of the square's torsion function, so
Q_x = 1/2 - x - sum over odd n of 4 cos(k x) cosh(k (y - 1/2)) / (k^2 cosh(k / 2)), with k = n pi.
These supports cause no boundary layer.
"""

from ufl import as_vector, div, grad, inner, sym

import goalfem

POISSON = 0.3
THICKNESS = 1e-3
SHEAR = 5 * (1 - POISSON) / THICKNESS**2


def residual(u, v, domain):
    turn, test = as_vector([u[1], u[2]]), as_vector([v[1], v[2]])
    bending = (1 - POISSON) * inner(sym(grad(turn)), sym(grad(test)))
    bending += POISSON * div(turn) * div(test)
    shear = SHEAR * inner(grad(u[0]) - turn, grad(v[0]) - test)
    return (bending + shear - v[0]) * domain.dx()


def shear_force(u, domain):
    return SHEAR * (u[0].dx(0) - u[1])


def case() -> tuple[goalfem.Problem, list]:
    supports = [
        goalfem.Dirichlet([0, "free", 0], on=["left", "right"]),
        goalfem.Dirichlet([0, 0, "free"], on=["bottom", "top"]),
    ]
    problem = goalfem.Problem(goalfem.grid([8, 8]), residual, supports, shape=(3,))
    return problem, [goalfem.PointValue([0.2, 0.35], of=shear_force, name="shear", rtol=1e-2)]
