"""A light membrane whose free rim carries all the mass, nearly all of it within 1e-4 of one point.

Laplace(u) = 0 in the unit disc, and du/dn = k m u on the rim, where m is Poisson's kernel. A
Moebius map makes m uniform, so the eigenvalues are 0, 1, 1, 2, 2, ... and the fourth is 2.
"""

import math
from pathlib import Path

import ufl

import goalfem

RADIUS = 1 - 1e-4
POLE = (RADIUS * math.cos(1.0), RADIUS * math.sin(1.0))


def residual(u, v, domain):
    return ufl.inner(ufl.grad(u), ufl.grad(v)) * domain.dx()


def mass(u, v, domain):
    square = (domain.x[0] - POLE[0]) ** 2 + (domain.x[1] - POLE[1]) ** 2
    return (1 - RADIUS**2) / square * u * v * domain.ds()


def case() -> tuple[goalfem.Problem, list]:
    disc = goalfem.read_mesh(Path(__file__).with_suffix(".geo"), 0.3)
    problem = goalfem.Eigenproblem(disc, residual, mass=mass)
    return problem, [goalfem.Eigenvalue(4, name="fourth", rtol=1e-5)]
