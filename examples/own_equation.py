"""Your own nonlinear equation: a soap film on a wire frame, and its area.

The boundary values are those of the catenoid u = arccosh(r), so the true area is known.
"""

from ufl import dot, grad, sqrt

import goalfem


def stretch(u):
    return sqrt(1 + dot(grad(u), grad(u)))


def residual(u, v, domain):
    return dot(grad(u), grad(v)) / stretch(u) * domain.dx()


plate = goalfem.polygon(
    [(-2, -2), (2, -2), (2, 2), (-2, 2)],
    size=0.5,
    holes=[goalfem.Hole("ring", center=(0, 0), radius=1.2)],
)
height = goalfem.Dirichlet("log(sqrt(x^2 + y^2) + sqrt(x^2 + y^2 - 1))")
problem = goalfem.Problem(plate, residual, [height])

# The goal is nonlinear too. goalfem derives the dual problem from the two forms.
result = goalfem.solve(problem, lambda u, domain: stretch(u) * domain.dx(), tol=1e-7)

if plate.comm.rank == 0:
    print(f"area = {result.value:.9f} +- {result.error:.1e}, with {result.dofs} unknowns")
