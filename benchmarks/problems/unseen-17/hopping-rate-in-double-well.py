"""Kramers' hopping rate is an eigenvalue near 1e-5 beside a zero one. It is set at the saddle,
where the weight is tiny, and the weight spans 18 orders of magnitude."""

import ufl

import goalfem

TEMPERATURE = 0.08


def weight(domain: goalfem.Domain) -> ufl.core.expr.Expr:
    """The Boltzmann weight of a tilted double well."""
    x, y = domain.x[0], domain.x[1]
    return ufl.exp(-((x**2 - 1) ** 2 + 0.1 * x + 2 * y**2) / TEMPERATURE)


def generator(u: ufl.core.expr.Expr, v: ufl.Argument, domain: goalfem.Domain) -> ufl.Form:
    """The Smoluchowski operator, with reflecting walls."""
    return TEMPERATURE * weight(domain) * ufl.inner(ufl.grad(u), ufl.grad(v)) * domain.dx()


def mass(u: ufl.core.expr.Expr, v: ufl.Argument, domain: goalfem.Domain) -> ufl.Form:
    """The weighted product."""
    return weight(domain) * u * v * domain.dx()


def case() -> tuple[goalfem.Problem, list]:
    """Return the eigenproblem and its goals."""
    domain = goalfem.polygon([[-1.6, -0.6], [1.6, -0.6], [1.6, 0.6], [-1.6, 0.6]], size=0.3)
    problem = goalfem.Eigenproblem(domain, generator, [], mass=mass)
    return problem, [goalfem.Eigenvalue(2, name="rate", rtol=1e-4)]
