"""The ground state of a wide quantum well beside a barrier that holds an attractive sheet.

-u'' + V u - 2001 delta(x - 3/2) u = E u on (0, 2), with V = 1e6 for x > 1 and u = 0 at the ends.
The lowest state is bound to the sheet: E = 1e6 - 2001^2 / 4, up to terms in exp(-1000).
"""

from pathlib import Path

from ufl import avg, grad, inner

import goalfem


def residual(u, v, domain):
    bulk = inner(grad(u), grad(v)) * domain.dx() + 1e6 * u * v * domain.dx("barrier")
    return bulk - 2001 * avg(u) * avg(v) * domain.dS("sheet")


def case() -> tuple[goalfem.Problem, list]:
    domain = goalfem.read_mesh(Path(__file__).with_suffix(".geo"))
    problem = goalfem.Eigenproblem(domain, residual, [goalfem.Dirichlet(0, on="ends")])
    return problem, [goalfem.Eigenvalue(1, name="energy", rtol=1e-5)]
