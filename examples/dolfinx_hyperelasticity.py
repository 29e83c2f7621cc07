"""A plain DOLFINx script for a bent rubber block. The lines marked "changed" make it adaptive."""

from mpi4py import MPI  # isort: skip

import numpy as np
import ufl
from dolfinx import fem, mesh

import goalfem  # changed

domain = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (2, 1)], (8, 4))
V = fem.functionspace(domain, ("Lagrange", 2, (2,)))


def wall(x):
    return np.isclose(x[0], 0)


end = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 2))
ds = ufl.Measure("ds", domain=domain, subdomain_data=mesh.meshtags(domain, 1, end, 1))

u, v = fem.Function(V), ufl.TestFunction(V)
mu, lame = fem.Constant(domain, 4.0), fem.Constant(domain, 2.0)
traction = fem.Constant(domain, (0.0, -0.1))

deformation = ufl.variable(ufl.Identity(2) + ufl.grad(u))
volume = ufl.det(deformation)
stretch = ufl.inner(deformation, deformation)
energy = mu / 2 * (stretch - 2) - mu * ufl.ln(volume) + lame / 2 * ufl.ln(volume) ** 2
stress = ufl.diff(energy, deformation)
F = ufl.inner(stress, ufl.grad(v)) * ufl.dx - ufl.dot(traction, v) * ds(1)

bc = goalfem.Dirichlet([0, 0], where=wall)  # changed, from fem.dirichletbc
result = goalfem.solve_forms(F, u, [bc], u[1] * ds(1), tol=1e-5)  # changed, from NonlinearProblem

if domain.comm.rank == 0:
    print(f"mean deflection of the end = {result.value:.7f} +- {result.error:.1e}")  # changed
