"""The lowest tone of an L-shaped drum: -Laplace u = k u, with u = 0 on the rim."""

from ufl import dot, grad

import goalfem


def stiffness(u, v, domain):
    return dot(grad(u), grad(v)) * domain.dx()


drum = goalfem.grid([4, 4], [-1, -1], [1, 1], remove="x > 0 and y < 0")
problem = goalfem.Eigenproblem(drum, stiffness, [goalfem.Dirichlet(0)])
result = goalfem.solve(problem, goalfem.Eigenvalue(1), tol=1e-8)

if drum.comm.rank == 0:
    print(f"k = {result.value:.10f} +- {result.error:.1e}, with {result.dofs} unknowns")
