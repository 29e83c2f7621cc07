"""A matrix that is not assembled acts and solves as the assembled one does."""

import numpy as np
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import dot, grad

import goalfem
from goalfem import Dirichlet, parallel
from goalfem.meshes.refinement.refine import refine
from goalfem.native import sums
from goalfem.solvers.discrete.system import System
from goalfem.solvers.linalg import matrix_free, methods, multigrid
from goalfem.solvers.linalg.matrices import columns_of, times


@pytest.fixture(autouse=True)
def at_any_size(monkeypatch):
    monkeypatch.setattr(methods, "_DIRECT_SYMMETRIC", {1: 0, 2: 0, 3: 0})
    monkeypatch.setattr(methods, "_DIRECT_IF_HIGH_DEGREE", 0)
    monkeypatch.setattr(matrix_free, "_MOST_CURVED", 1)


def graded(dim):
    domain = goalfem.grid([2] * dim)
    return refine(domain, np.where(domain.centres[: domain.owned, 0] < 0.5, 1 + 1 / dim, 0))


def holed():
    corners, hole = [[0, 0], [1, 0], [1, 1], [0, 1]], goalfem.Hole("rim", [0.5, 0.5], 0.2)
    return goalfem.polygon(corners, ["left", "b", "c", "d"], size=0.3, holes=[hole]).with_order(3)


def system_of(domain, degree, residual):
    return System(goalfem.Problem(domain, residual, [Dirichlet(0, "left")]), domain, degree)


def everything(u, v, domain):
    """Anisotropy that differs from cell to cell, and a reaction in some cells and on the facets."""
    skewed = ufl.as_matrix((np.eye(domain.dim) * [3, 1, 2][: domain.dim] + 0.4).tolist())
    reaction = ufl.conditional(domain.h < 0.4, 7, 0)
    inside = (1 + domain.h) * dot(skewed * grad(u), grad(v)) + (reaction * u - 1) * v
    return inside * domain.dx() + (2 + domain.x[1]) * u * v * domain.ds()


def laplace(u, v, domain):
    return (dot(grad(u), grad(v)) - v) * domain.dx()


def both(system):
    zero = np.zeros(system.space.owned)
    return system.operator(zero), system.jacobian(zero)


def assert_close(comm, ours, theirs, share):
    assert parallel.largest(comm, abs(ours - theirs)) <= share * parallel.largest(comm, abs(theirs))


@pytest.mark.parallel
@pytest.mark.parametrize("residual", [laplace, everything])
@pytest.mark.parametrize(
    ("make", "degree"),
    [
        (lambda: goalfem.grid([1, 1]), 2),  # a rank may have no cell
        (lambda: graded(2), 2),
        (lambda: graded(2), 6),
        (holed, 3),
        (lambda: graded(3), 2),
        (lambda: graded(3), 4),
    ],
)
def test_products_and_solves_are_those_of_the_assembled_matrix(make, degree, residual):
    system = system_of(make(), degree, residual)
    space, matrices, noise = system.space, both(system), system.space.noise()
    assert matrix_free.behind(matrices[0]) is not None
    chosen = np.flatnonzero(system.constraints.fixed)
    columns = [columns_of(each, space, chosen) for each in matrices]
    assert_close(space.comm, *(times(each, noise) for each in matrices), 1e-12)
    assert_close(space.comm, *(each.getDiagonal().array for each in matrices), 1e-12)
    assert_close(space.comm, *(times(each, noise[chosen]) for each in columns), 1e-12)
    assert_close(space.comm, *(times(each, noise, True) for each in columns), 1e-12)
    solvers = [system.solver(each) for each in matrices]
    assert_close(space.comm, *(times(each.matrix, noise) for each in solvers), 1e-12)
    assert_close(space.comm, *(each.solve(noise, rtol=1e-12) for each in solvers), 1e-8)
    assert matrix_free.behind(solvers[0].matrix) is not None


@pytest.mark.parallel
@pytest.mark.parametrize("make", [holed, lambda: graded(3)])
def test_the_coarse_matrix_is_galerkins(make):
    system = system_of(make(), 3, everything)
    coarse = []
    for solver in map(system.solver, both(system)):
        cycle = multigrid.Multigrid(system.space, solver.matrix, solver.fixed, True, None)
        matrix = cycle._coarse_preconditioner().getOperators()[0]
        coarse.append(times(matrix, cycle.space.noise() * ~cycle._fixed))
    assert_close(system.space.comm, *coarse, 1e-12)


@pytest.mark.parallel
@pytest.mark.parametrize(("cells", "degree"), [([16, 16], 2), ([16, 16], 4), ([4, 4, 4], 3)])
def test_iterations_hardly_grow_with_the_mesh(cells, degree):
    counts = []
    for factor in (1, 3):
        system = system_of(goalfem.grid([factor * each for each in cells]), degree, laplace)
        solver = system.solver(system.operator(np.zeros(system.space.owned)))
        solver.solve(system.space.noise(), rtol=1e-6)
        counts.append(solver.iterations)
    assert 0 < counts[1] <= 1.25 * counts[0] < 70


@pytest.mark.parallel
@pytest.mark.parametrize(
    "term",
    [
        lambda u, v, domain: u.dx(0) * v * domain.dx(),
        lambda u, v, domain: u.dx(0) * v.dx(1) * domain.dx(),
        lambda u, v, domain: u.dx(0) * v * domain.ds("right"),
        lambda u, v, domain: domain.x[0] * u * v * domain.dx(),
        lambda u, v, domain: -1e4 * u * v * domain.dx(),
    ],
    ids=["convection", "skew diffusion", "skew facets", "varying", "negative diagonal"],
)
def test_any_other_form_is_assembled(term):
    system = system_of(graded(2), 2, lambda *given: laplace(*given) + term(*given))
    assert matrix_free.behind(both(system)[0]) is None


@pytest.mark.parallel
def test_an_indefinite_matrix_is_assembled_once_the_iteration_fails():
    def waves(u, v, domain):
        return laplace(u, v, domain) - 300 * u * v * domain.dx()

    system = system_of(goalfem.grid([16, 16]), 2, waves)
    solvers, noise = [system.solver(each) for each in both(system)], system.space.noise()
    assert matrix_free.behind(solvers[0].matrix) is not None
    assert_close(system.space.comm, *(each.solve(noise) for each in solvers), 1e-7)
    assert solvers[0].is_direct


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.integers(0, 40))
def test_sums_in_c_are_numpys_at_any_length(length):
    a, b = np.random.default_rng(length).normal(size=(2, length))
    assert sums.squared_products(a, b) == pytest.approx(np.sum((a * b) ** 2), rel=1e-13)
    assert sums.squared_quotients(a, b) == pytest.approx(np.sum((a / b) ** 2), rel=1e-13)
    assert sums.absolute_products(a, b) == pytest.approx(abs(a) @ abs(b), rel=1e-13)
