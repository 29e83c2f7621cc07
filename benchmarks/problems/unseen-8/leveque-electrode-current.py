"""The limiting current of a flush electrode in shear flow, without axial diffusion.

y u_x = D u_yy, with u = 1 at the inlet and u = 0 on the bottom beyond x = 0.2. Leveque's
solution is P(1/3, y^3 / (9 D (x - 0.2))), with P the regularised incomplete gamma function.
"""

import goalfem


def residual(u, v, domain):
    return (1e-3 * u.dx(1) * v.dx(1) + domain.x[1] * u.dx(0) * v) * domain.dx()


def flux(u, domain):
    return 1e-3 * u.dx(1) * domain.n[1]


def case() -> tuple[goalfem.Problem, list]:
    conditions = [goalfem.Dirichlet(1, on="left"), goalfem.Dirichlet(0, "bottom", "x > 0.2")]
    problem = goalfem.Problem(goalfem.grid([8, 8]), residual, conditions, flux=flux)
    return problem, [goalfem.Reaction("bottom", "x > 0.2", name="current", rtol=1e-3)]
