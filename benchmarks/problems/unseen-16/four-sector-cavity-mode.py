"""The second mode of a round cavity with four sectors whose densities differ a hundredfold.
It goes as r^0.127 at the centre, where continuous elements tie the two light sectors together."""

from pathlib import Path

import ufl
from ufl.core.expr import Expr

import goalfem


def lightness(domain: goalfem.Domain) -> Expr:
    """One over the density. The speed of sound is the same everywhere."""
    return ufl.conditional(ufl.gt(domain.x[0] * domain.x[1], 0), 100.0, 1.0)


def stiffness(u: Expr, v: Expr, domain: goalfem.Domain) -> ufl.Form:
    return lightness(domain) * ufl.inner(ufl.grad(u), ufl.grad(v)) * domain.dx()


def mass(u: Expr, v: Expr, domain: goalfem.Domain) -> ufl.Form:
    return lightness(domain) * u * v * domain.dx()


def case() -> tuple[goalfem.Problem, list]:
    domain = goalfem.read_mesh(Path(__file__).with_name("four-sector-cavity-mode.geo"), 0.25)
    problem = goalfem.Eigenproblem(domain, stiffness, [goalfem.Dirichlet(0)], mass=mass)
    return problem, [goalfem.Eigenvalue(2, name="second", rtol=1e-2)]
