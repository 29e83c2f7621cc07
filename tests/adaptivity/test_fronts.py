"""Jumps, kinks and steep laws at values of u that no quadrature point of a coarse mesh has."""

import math

import mpmath
import pytest

import goalfem
from goalfem import Dirichlet, Flux, Integral, Reaction


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("conductivity", "more"),
    [
        ("where(u < 0.002, 4, 1)", 0.006),
        ("1 + 3000*max(0.002 - u, 0)", 0.006),
        ("1 + 0.2*exp(-((u - 3.21)/0.003)^2)", 0.0006 * math.pi**0.5),
    ],
)
def test_a_front_in_u_that_passes_all_quadrature_points_by_is_found(conductivity, more):
    """The flux is the integral of the conductivity over u, after Kirchhoff."""
    ends = [Dirichlet(0, "left"), Dirichlet(20, "right")]
    problem = goalfem.diffusion(goalfem.grid(8), ends, conductivity=conductivity)
    result = goalfem.solve(problem, Reaction("right"), tol=1e-4)
    assert abs(result.value - 20 - more) <= result.error <= 1e-4


@pytest.mark.parametrize(("below", "degree"), [(0.06, None), (0.0243, 2)])
def test_the_indicators_fall_where_the_conductivity_jumps_in_u(below, degree):
    ends = [Dirichlet(0, "left"), Dirichlet(20, "right")]
    problem = goalfem.diffusion(goalfem.grid(8), ends, conductivity=f"where(u < {below}, 2, 1)")
    result = goalfem.solve(problem, Reaction("right"), tol=1e-4, degree=degree, max_steps=12)
    assert abs(result.value - 20 - below) <= result.error <= 1e-4


def test_a_goal_that_switches_on_in_a_thin_skin_is_not_zero():
    problem = goalfem.diffusion(goalfem.grid(8), [Dirichlet("x")])
    result = goalfem.solve(problem, Integral(of="u > 0.9999"), tol=1e-6)
    assert abs(result.value - 1e-4) <= result.error <= 1e-6


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("loss", "potential"),
    [
        ("20*max(u - 0.4, 0)", lambda u: 10 * max(u - 0.4, 0) ** 2),
        ("5*(4*u)^8", lambda u: 5 * (4 * u) ** 9 / 36),
    ],
)
def test_a_loss_that_sets_in_only_inside_a_missed_layer_is_counted(loss, potential):
    """The first integral is (width u')^2 = u^2 + 2 potential(u), which is 1 at the wall."""
    width = 2e-6
    top = mpmath.findroot(lambda u: u**2 + 2 * potential(u) - 1, (0.2, 1), solver="bisect")
    pieces = [0, min(0.4, top / 1.1), top]
    exact = width * float(mpmath.quad(lambda u: u / (u**2 + 2 * potential(u)) ** 0.5, pieces))
    data = {"conductivity": width**2, "reaction": 1, "source": f"-{loss}"}
    problem = goalfem.diffusion(goalfem.grid(8), [Flux(width, "left")], **data)
    result = goalfem.solve(problem, Integral(), rtol=1e-2, degree=2)
    assert abs(result.value - exact) <= result.error <= 1e-2 * result.value


@pytest.mark.parallel
@pytest.mark.parametrize(("degree", "radius"), [(1, 1e-3), (1, 1e-4), (3, 1e-4)])
def test_a_gradient_that_passes_its_limit_only_close_to_a_corner_has_its_area(degree, radius):
    """The gradient of r^(2/3) sin(2 t / 3) has the size 2/3 r^(-1/3)."""
    domain = goalfem.grid([4, 4], lower=[-1, -1], upper=[1, 1], remove="x > 0 and y < 0")
    wall = Dirichlet("(x^2 + y^2)^(1/3)*sin(2/3*atan2(-x - y, y - x) + pi/2)")
    goal = Integral(f"dot(grad(u), grad(u)) > {4 / 9 * radius ** (-2 / 3)}")
    exact = 0.75 * math.pi * radius**2
    result = goalfem.solve(goalfem.diffusion(domain, [wall]), goal, tol=exact / 5, degree=degree)
    assert abs(result.value - exact) <= result.error <= exact / 5


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("band", "exact"),
    [
        ("0.3699 < u < 0.3701", 2e-4),
        ("max(0, 1 - ((u - 0.37)/1e-4)^2)", 4e-4 / 3),
        ("abs(u*grad(u)[0] + x - 0.37) < 1e-4", 1e-4),
    ],
)
def test_a_band_of_values_between_all_points_of_a_cell_is_counted(band, exact):
    problem = goalfem.diffusion(goalfem.grid(2), [Dirichlet("x")])
    result = goalfem.solve(problem, Integral(band), tol=1e-6)
    assert abs(result.value - exact) <= result.error <= 1e-6


@pytest.mark.parallel
@pytest.mark.parametrize(("power", "place"), [(0.52, 0.73), (0.4, 0.31), (0.2, 0.57)])
def test_the_bar_holds_on_every_step_at_a_pole_that_only_u_shows(power, place):
    problem = goalfem.diffusion(goalfem.grid(4), [Dirichlet(f"x - {place}")])
    result = goalfem.solve(problem, Integral(f"abs(u)^(-{power})", name="J"), rtol=8e-3, degree=3)
    exact = (place ** (1 - power) + (1 - place) ** (1 - power)) / (1 - power)
    assert result.status == "converged"
    answers = [step.goals["J"] for step in result.steps]
    assert all(abs(a.value - exact) <= a.error for a in answers if a.error is not None)
