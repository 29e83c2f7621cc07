"""The second decay rate of creeping flow in a round vessel with a fine wire on its axis.

The wire's radius is 1e-4. The first mode hardly feels it, but the second, which is double, flows
across it and is shifted by its logarithmic drag. The pressure has no mass.
"""

import tempfile
from pathlib import Path

import basix.ufl
import ufl

import goalfem

GEOMETRY = """SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1};
Disk(2) = {0, 0, 0, 1e-4};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
"""


def taylor_hood(cell: str, degree: int) -> basix.ufl._ElementBase:
    """Velocity of this degree, and pressure of one less."""
    velocity = basix.ufl.element("Lagrange", cell, degree, shape=(2,))
    return basix.ufl.mixed_element([velocity, basix.ufl.element("Lagrange", cell, degree - 1)])


def stokes(w: ufl.core.expr.Expr, test: ufl.core.expr.Expr, domain: goalfem.Domain) -> ufl.Form:
    """The Stokes form, with unit viscosity."""
    (u, p), (v, q) = ufl.split(w), ufl.split(test)
    return (ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * domain.dx()


def inertia(w: ufl.core.expr.Expr, test: ufl.core.expr.Expr, domain: goalfem.Domain) -> ufl.Form:
    """The mass of the velocity."""
    return ufl.inner(ufl.split(w)[0], ufl.split(test)[0]) * domain.dx()


def case() -> tuple[goalfem.Problem, list]:
    """The problem and its goals."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "vessel.geo"
        path.write_text(GEOMETRY)
        domain = goalfem.read_mesh(path, 0.25)
    walls = [goalfem.Dirichlet([0, 0], field=0)]
    problem = goalfem.Eigenproblem(
        domain, stokes, walls, element=taylor_hood, lowest_degree=2, mass=inertia
    )
    return problem, [goalfem.Eigenvalue(2, name="second", rtol=1e-5)]
