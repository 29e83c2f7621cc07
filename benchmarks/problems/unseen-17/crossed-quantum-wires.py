"""Two narrow wells cross. The second state is barely bound to the crossing, 3% below a crowd
of states that run along the wells and that a coarse mesh finds first."""

import ufl

import goalfem

WIDTH = 0.005


def hamiltonian(u: ufl.core.expr.Expr, v: ufl.Argument, domain: goalfem.Domain) -> ufl.Form:
    """Kinetic energy and two wells of the shape sech^2."""
    across = [(domain.x[0] - 0.37) / WIDTH, (domain.x[1] - 0.61) / WIDTH]
    potential = -2.64 / WIDTH**2 * sum(1 - ufl.tanh(s) ** 2 for s in across)
    return (ufl.inner(ufl.grad(u), ufl.grad(v)) + potential * u * v) * domain.dx()


def case() -> tuple[goalfem.Problem, list]:
    """Return the eigenproblem and its goals."""
    problem = goalfem.Eigenproblem(goalfem.grid([8, 8]), hamiltonian, [goalfem.Dirichlet(0)])
    return problem, [goalfem.Eigenvalue(2, name="excited", rtol=2e-3)]
