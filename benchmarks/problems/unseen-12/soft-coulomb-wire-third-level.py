"""The third level of an electron bound to a charge beside a quantum wire.

The Coulomb well is rounded over about 1e-6 of the interval. Even states depend on the logarithm of
that width, and a mesh that misses it gives a plausible level near that of an odd state.
"""

import ufl

import goalfem

SOFTENING = 1e-4


def energy(u: ufl.core.expr.Expr, v: ufl.core.expr.Expr, domain: goalfem.Domain) -> ufl.Form:
    """The Hamiltonian's form, in atomic units."""
    well = -1 / ufl.sqrt(domain.x[0] ** 2 + SOFTENING**2)
    return (ufl.inner(ufl.grad(u), ufl.grad(v)) / 2 + well * u * v) * domain.dx()


def case() -> tuple[goalfem.Problem, list]:
    """The problem and its goals."""
    problem = goalfem.Eigenproblem(goalfem.grid(8, [-40], [47]), energy, [goalfem.Dirichlet(0)])
    return problem, [goalfem.Eigenvalue(3, name="third", rtol=1e-6)]
