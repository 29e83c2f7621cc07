"""The fifth tone of a membrane: a sector of 302 degrees, with one straight edge loose.

The eigenvalues are the squared zeros of the Bessel functions of order (2 j + 1) 90/302.
The fifth is from the second zero for j = 0. The sixth, 35.871, is from the first for j = 4.
"""

from pathlib import Path

from ufl import grad, inner

import goalfem


def stiffness(u, v, domain):
    return inner(grad(u), grad(v)) * domain.dx()


def case() -> tuple[goalfem.Problem, list]:
    domain = goalfem.read_mesh(Path(__file__).with_suffix(".geo"), 0.25)
    problem = goalfem.Eigenproblem(domain, stiffness, [goalfem.Dirichlet(0, on="fixed")])
    return problem, [goalfem.Eigenvalue(5, name="fifth", rtol=1e-5)]
