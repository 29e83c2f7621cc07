"""A bead of radius 1e-4 and density 2e6 on a drumhead adds a mode between the lowest two,
which only a mesh graded down to the bead can show."""

from pathlib import Path

import ufl

import goalfem


def stiffness(u: ufl.core.expr.Expr, v: ufl.Argument, domain: goalfem.Domain) -> ufl.Form:
    """The tension of the membrane."""
    return ufl.inner(ufl.grad(u), ufl.grad(v)) * domain.dx()


def mass(u: ufl.core.expr.Expr, v: ufl.Argument, domain: goalfem.Domain) -> ufl.Form:
    """Density 2e6 in the bead, and 1 around it."""
    density = ufl.conditional(ufl.lt(domain.x[0] ** 2 + domain.x[1] ** 2, 1e-8), 2e6, 1.0)
    return density * u * v * domain.dx()


def case() -> tuple[goalfem.Problem, list]:
    """Return the eigenproblem and its goals."""
    domain = goalfem.read_mesh(Path(__file__).with_suffix(".geo"), 0.25)
    problem = goalfem.Eigenproblem(domain, stiffness, [goalfem.Dirichlet(0)], mass=mass)
    return problem, [goalfem.Eigenvalue(2, name="second", rtol=1e-4)]
