"""Every kind of goal against its exact value, on any number of ranks."""

import basix.ufl
import numpy as np
import pytest
import ufl
from ufl import div, dot, grad

import goalfem
from goalfem import Dirichlet, Flux, Integral, Mean, PointValue, Problem, Reaction

pytestmark = pytest.mark.parallel
HARMONIC = "exp(x)*cos(y)"


def assert_within_bars(result, truths):
    assert result.status == "converged"
    for name, truth in truths.items():
        answer = result.goals[name]
        assert abs(answer.value - truth) <= answer.error <= answer.tolerance, name


def test_several_goals_share_a_mesh_and_keep_their_own_tolerances():
    conditions = [Dirichlet(HARMONIC, ["left", "bottom", "top"]), Flux(HARMONIC, "right")]
    problem = goalfem.diffusion(goalfem.grid([4, 4]), conditions)
    goals = {
        "vertex": PointValue([0.5, 0.5], tol=1e-7),
        "slope": PointValue([[0.25, 0.5], [1, 0.3]], [2, -1], of="grad(u)[1]", tol=1e-4),
        "held": Reaction("left", tol=1e-5),
        "free": Reaction("right", scale=2, tol=1e-8),
        "stretch": Reaction("top", where="x < 0.4", tol=1e-5),
        "side": Mean("u^2", on="right", rtol=1e-7),
    }
    truths = {
        "vertex": np.exp(0.5) * np.cos(0.5),
        "slope": np.e * np.sin(0.3) - 2 * np.exp(0.25) * np.sin(0.5),
        "held": -np.sin(1),
        "free": 2 * np.e * np.sin(1),
        "stretch": (1 - np.exp(0.4)) * np.sin(1),
        "side": np.e**2 * (0.5 + np.sin(2) / 4),
    }
    assert_within_bars(goalfem.solve(problem, goals, degree=2), truths)


def test_the_reaction_of_a_form_that_names_no_flux():
    def residual(u, v, domain):
        return (1 + u) * dot(grad(u), grad(v)) * domain.dx()

    # u + u^2/2 is harmonic, and its gradient is the flux.
    problem = Problem(goalfem.grid([4, 4]), residual, [Dirichlet(f"sqrt(1 + 2*{HARMONIC}) - 1")])
    result = goalfem.solve(problem, {"left": Reaction("left")}, tol=1e-6, degree=2)
    assert_within_bars(result, {"left": -np.sin(1)})


def test_a_mixed_form_with_raviart_thomas_elements():
    def element(cell, degree):
        parts = basix.ufl.element("RT", cell, degree), basix.ufl.element("DG", cell, degree - 1)
        return basix.ufl.mixed_element(parts)

    def residual(w, test, domain):
        (flow, u), (tau, v), x = ufl.split(w), ufl.split(test), domain.x
        inside = (dot(flow, tau) + u * div(tau) + div(flow) * v) * domain.dx()
        return inside - ufl.exp(x[0]) * ufl.cos(x[1]) * dot(tau, domain.n) * domain.ds()

    def gradient(x):
        return np.exp(x[0]) * np.array([np.cos(x[1]), -np.sin(x[1])])

    conditions = [Dirichlet(gradient, on=["top", "right"], field=0)]
    problem = Problem(goalfem.grid([4, 4]), residual, conditions, element=element)
    result = goalfem.solve(problem, Integral("u[2]"), tol=1e-7, degree=1)
    assert_within_bars(result, {"integral": (np.e - 1) * np.sin(1)})


def test_eigenvalues_that_are_double_or_negative():
    def stiffness(u, v, domain):
        return (dot(grad(u), grad(v)) - 100 * u * v) * domain.dx()

    problem = goalfem.Eigenproblem(goalfem.grid([4, 4]), stiffness, [Dirichlet(0)])
    goals = {str(number): goalfem.Eigenvalue(number) for number in (1, 2, 3)}
    truths = {name: k * np.pi**2 - 100 for name, k in zip(goals, (2, 5, 5), strict=True)}
    assert_within_bars(goalfem.solve(problem, goals, tol=1e-4, degree=2), truths)


def test_an_eigenvalue_of_a_form_that_is_not_symmetric():
    def stiffness(u, v, domain):
        return (dot(grad(u), grad(v)) + 6 * u.dx(0) * v) * domain.dx()

    problem = goalfem.Eigenproblem(goalfem.grid(8), stiffness, [Dirichlet(0)])
    result = goalfem.solve(problem, goalfem.Eigenvalue(), tol=1e-8, degree=2)
    assert_within_bars(result, {"eigenvalue": np.pi**2 + 9})


def test_a_real_eigenvalue_that_the_first_mesh_makes_complex():
    """It is the rate 1 - 3 eps + O(eps^2) of a mode on top of a barrier."""

    def stiffness(u, v, domain):
        x = domain.x[0]
        return (1e-5 * v.dx(0) + (x**3 - x) * v) * u.dx(0) * domain.dx()

    problem = goalfem.Eigenproblem(goalfem.grid(16, [-1.3], [1.7]), stiffness)
    result = goalfem.solve(problem, goalfem.Eigenvalue(3), tol=1e-6)
    assert result.status == "converged"
    assert result.value == pytest.approx(1 - 3e-5, abs=1e-6)


@pytest.mark.parallel
def test_a_mass_on_too_few_unknowns_for_the_eigenvalue_is_refined():
    """A string with mass on a length w only: its modes are cosines there, and flat beside it."""

    def stiffness(u, v, domain):
        return dot(grad(u), grad(v)) * domain.dx()

    def mass(u, v, domain):
        return u * v * domain.dx(where="0.3 < x < 0.301")

    problem = goalfem.Eigenproblem(goalfem.grid(8), stiffness, mass=mass)
    result = goalfem.solve(problem, goalfem.Eigenvalue(5), rtol=1e-4, degree=2)
    assert_within_bars(result, {"eigenvalue": (4 * np.pi / 1e-3) ** 2})


@pytest.mark.parametrize(
    ("start", "number", "cause"), [(2, 1, "zero everywhere"), (-1, 1000, "too coarse")]
)
def test_an_eigenvalue_that_no_mesh_at_hand_has_is_refused(start, number, cause):
    def stiffness(u, v, domain):
        return dot(grad(u), grad(v)) * domain.dx()

    def mass(u, v, domain):
        return ufl.conditional(domain.x[0] > start, 1, 0) * u * v * domain.dx()

    problem = goalfem.Eigenproblem(goalfem.grid(8), stiffness, mass=mass)
    with pytest.raises(goalfem.InputError, match=cause):
        goalfem.solve(problem, goalfem.Eigenvalue(number))


def test_a_complex_eigenvalue_is_refused():
    def stiffness(u, v, domain):
        return (ufl.inner(grad(u), grad(v)) + 2 * (u[0] * v[1] - u[1] * v[0])) * domain.dx()

    problem = goalfem.Eigenproblem(goalfem.grid(8), stiffness, [Dirichlet([0, 0])], shape=(2,))
    with pytest.raises(goalfem.SolveError, match=r"is complex: 9\.869.*2j"):
        goalfem.solve(problem, goalfem.Eigenvalue())


@pytest.mark.parallel
def test_the_lowest_frequency_of_a_slender_beam_is_found():
    """It lies far below the diagonal's values. That of Euler and Bernoulli errs by 2e-6."""

    def stiffness(u, v, domain):
        return ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))) * domain.dx()

    beam = goalfem.grid([8, 1], [0, 0], [1, 1e-3])
    problem = goalfem.Eigenproblem(beam, stiffness, [goalfem.Dirichlet(0, "left")], shape=(2,))
    result = goalfem.solve(problem, goalfem.Eigenvalue(1), rtol=0.05)
    assert abs(result.value - 1.8751040687**4 * 1e-6 / 12) <= result.error <= 0.05 * result.value
