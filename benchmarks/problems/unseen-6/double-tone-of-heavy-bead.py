"""A round membrane with a heavy bead of radius 1e-3, which has rocking modes of its own.

The modes are R(r) cos(m theta) and R(r) sin(m theta), where R(1) = 0 and
R'' + R'/r - m^2 R/r^2 + k (1 + 6e5 exp(-1e6 r^2)) R = 0. The reference comes from shooting.
The third and fourth eigenvalues are the lowest of m = 1.
"""

from pathlib import Path

from ufl import dot, exp, grad, inner

import goalfem


def stiffness(u, v, domain):
    return inner(grad(u), grad(v)) * domain.dx()


def mass(u, v, domain):
    return (1 + 6e5 * exp(-1e6 * dot(domain.x, domain.x))) * u * v * domain.dx()


def case() -> tuple[goalfem.Problem, list]:
    domain = goalfem.read_mesh(Path(__file__).with_name("double-tone-of-heavy-bead.geo"), 0.25)
    problem = goalfem.Eigenproblem(domain, stiffness, [goalfem.Dirichlet(0)], mass=mass)
    return problem, [goalfem.Eigenvalue(3, name="rocking", rtol=1e-3)]
