"""Problems on which two degrees can be wrong together: waves, locking and needles."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from ufl import as_vector, grad, inner

import goalfem
from goalfem import Dirichlet, Flux, Mean, PointValue, Reaction
from goalfem.adaptivity.estimators.waves import wave_numbers, waves_of, waves_of_coefficients
from goalfem.solvers.discrete.system import System
from goalfem.solvers.forms.compilation import CellSymbols
from goalfem.solvers.forms.symbol import Symbol


def checks(result):
    (answer,) = result.goals.values()
    return {check.name: check.passed for check in answer.checks}


def waves_in(problem):
    system = System(problem, problem.domain, 2)
    return waves_of(CellSymbols(system.form, system.u, system.domain))


def number_of(*coefficients):
    padded = [*coefficients, 0, 0][:6]
    symbol = Symbol(*(np.full((1, 1, 1), float(each)) for each in padded))
    return wave_numbers(symbol).item()


@given(st.floats(0.1, 1e4), st.floats(1e-6, 1e6), st.sampled_from([-1, 1]))
def test_the_wave_number_is_the_real_root_of_the_symbol_whatever_its_sign(k, scale, sign):
    a = sign * scale
    assert number_of(-a * k**2, 0, a, 0) == pytest.approx(k)
    assert number_of(-a * k**4, 0, 0, a) == pytest.approx(k)  # a vibrating plate
    assert number_of(0, 0, -a * k**2, a) == pytest.approx(k)  # a buckling one
    assert number_of(-2 * a * k**2, 2 * a * k, a, 0) == pytest.approx(k)
    assert number_of(0, 0, a, 0, -0.1 * a * k, 0.1) == pytest.approx(k)  # a wave on the surface
    assert number_of(0, 0, a, 0, a * k, 1) == 0
    assert number_of(0, a * k, a, 0, -a * k, 1) < 1e-6 * k  # a wall that lets nothing flow out
    for definite in [(a, 0, a, 0), (a, 0, a, a), (a, 0, 0, a), (-a * k**2, 3 * a * k, a, 0)]:
        assert number_of(*definite) == 0


def test_a_first_order_system_has_the_waves_of_its_second_order_equation():
    def residual(w, t, domain):
        (flux, u), (q, v) = w, t
        return (flux * q + u * q.dx(0) + flux.dx(0) * v + 900 * u * v) * domain.dx()

    problem = goalfem.Problem(goalfem.grid(4), residual, shape=(2,))
    assert waves_in(problem).number == pytest.approx(30)


@pytest.mark.parametrize(("flux", "number"), [("300*u", 300), ("1 - 300*u", None)])
def test_a_boundary_that_feeds_u_carries_waves(flux, number):
    problem = goalfem.diffusion(goalfem.grid([4, 4]), [Flux(flux, "top")])
    found = waves_in(problem)
    assert (found and round(found.number)) == number


@pytest.mark.parametrize(("data", "number"), [("conductivity", 50), ("source", None)])
def test_only_a_coefficient_of_u_counts_as_oscillating(data, number):
    problem = goalfem.diffusion(goalfem.grid(4), [Dirichlet(0)], **{data: "2 + sin(50*x)"})
    found = waves_of_coefficients(System(problem, problem.domain, 2))
    assert (found and found.number) == number


@pytest.mark.parallel
@pytest.mark.parametrize("sign", [1, -1])
def test_a_wave_that_the_first_mesh_cannot_carry_is_found(sign):
    def residual(u, v, domain):
        return sign * (inner(grad(u), grad(v)) - 700**2 * u * v) * domain.dx()

    problem = goalfem.Problem(goalfem.grid(8), residual, [Dirichlet(1, "left")])
    result = goalfem.solve(problem, PointValue([0.9]), tol=1e-3, degree=3)
    assert abs(result.value - math.cos(70) / math.cos(700)) <= result.error <= 1e-3
    assert checks(result)["waves"]


def test_waves_beyond_max_dofs_end_the_run_at_once_and_with_no_bar():
    problem = goalfem.diffusion(goalfem.grid([8, 8]), [Dirichlet(0)], reaction=-1e8, source=1)
    result = goalfem.solve(problem, Mean(), degree=2, max_dofs=100_000)
    assert (result.status, result.error, len(result.steps)) == ("limit", None, 1)
    assert "waves of length 0.000628" in result.reason


@pytest.mark.parametrize("degree", [1, 2])
def test_no_step_has_a_bar_that_misses_a_nearby_mode(degree):
    k = 21 * math.pi * (1 - 1e-6)
    problem = goalfem.diffusion(goalfem.grid(8), [Dirichlet(0)], reaction=-(k**2), source=1)
    result = goalfem.solve(problem, Mean(name="mean"), rtol=0.05, degree=degree)
    exact = (2 * math.tan(k / 2) / k - 1) / k**2
    assert result.status == "converged"
    for answer in (step.goals["mean"] for step in result.steps):
        assert answer.error is None or abs(answer.value - exact) <= answer.error


@pytest.mark.parallel
def test_a_fine_laminate_has_its_harmonic_mean():
    ends = [Dirichlet(0, "left"), Dirichlet(1, "right")]
    problem = goalfem.diffusion(goalfem.grid(8), ends, conductivity="1 + 0.5*sin(2048*pi*x)")
    result = goalfem.solve(problem, Reaction("right"), rtol=0.05, degree=2)
    assert abs(result.value - 0.75**0.5) <= result.error
    assert checks(result)["coefficients"]


def timoshenko(w, t, domain):
    (sag, turn), (v, q) = w, t
    shear = 1e6 * (sag.dx(0) - turn) * (v.dx(0) - q)
    return (turn.dx(0) * q.dx(0) + shear - v) * domain.dx()


@pytest.mark.parallel
@pytest.mark.parametrize("degree", [None, 1])
def test_a_beam_that_locks_gets_a_high_degree_or_else_a_witness(degree):
    clamp = Dirichlet([0, 0], "left")
    problem = goalfem.Problem(goalfem.grid(4), timoshenko, [clamp], shape=(2,))
    goal = PointValue([1], of=lambda u, domain: inner(u, as_vector([1, 0])))
    result = goalfem.solve(problem, goal, rtol=1e-4, degree=degree)
    assert abs(result.value - (1 / 8 + 0.5e-6)) <= result.error
    assert checks(result)["locking"] == (degree is None)
    assert degree is None or checks(result)["witness"]


@pytest.mark.parametrize(("poisson", "degree"), [(0.3, 3), (0.49999, 4)])
def test_the_degree_rises_for_a_nearly_incompressible_body_only(poisson, degree):
    loads = [Dirichlet([0, 0], "bottom"), Flux([0, -1], "top")]
    body = goalfem.elasticity(goalfem.grid([4, 4]), loads, young=1, poisson=poisson, plane="strain")
    result = goalfem.solve(body, Mean(of="u[1]"), rtol=1e-2)
    assert result.status == "converged" and result.steps[-1].degree == degree


def test_a_strongly_anisotropic_material_is_in_doubt():
    problem = goalfem.diffusion(
        goalfem.grid([8, 8]), [Dirichlet(0, "top")], conductivity=[[1, 0], [0, 1e-6]], source="x"
    )
    assert not checks(goalfem.solve(problem, Mean(), rtol=1e-2, max_steps=3))["locking"]


def test_a_plain_problem_passes_every_check_and_asks_no_witness():
    problem = goalfem.diffusion(goalfem.grid([8, 8]), [Dirichlet(0)], source=1)
    result = goalfem.solve(problem, Mean(), rtol=1e-6)
    assert checks(result) == {"cell shapes": True, "locking": True, "forecast": True}
    assert not any("witness" in step.stages for step in result.steps)


@pytest.mark.parallel
@pytest.mark.parametrize("degree", [1, 3])
def test_a_point_on_a_held_side_has_the_value_that_is_given_there(degree):
    problem = goalfem.diffusion(goalfem.grid([8, 8]), [Dirichlet("sin(pi*y)*(1 - x)")], source=9)
    result = goalfem.solve(problem, PointValue([0, 0.43]), tol=1e-3, degree=degree)
    assert abs(result.value - math.sin(0.43 * math.pi)) <= result.error <= 1e-3
    assert not checks(result)["boundary values"] and checks(result)["witness"]


@pytest.mark.parametrize("height", [pytest.param(1, marks=pytest.mark.parallel), 1e-3])
def test_boundary_values_that_vanish_at_all_vertices_and_midpoints_are_seen(height):
    def pattern(x):  # for NumPy, so that no formula shows it
        return height * np.sin(128 * np.pi * np.asarray(x[0], dtype=float)) ** 2

    held = [Dirichlet(pattern, "bottom"), Dirichlet(1, "top")]
    problem = goalfem.diffusion(goalfem.grid([8, 8]), held, source=1)
    result = goalfem.solve(problem, Mean(), rtol=1e-2, degree=1)
    assert result.status == "converged"
    assert abs(result.value - (7 / 12 + height / 4)) <= result.error


@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("kind", ["work", "eigenvalue"])
def test_the_bar_holds_where_no_error_cancels(kind, degree):
    def stiffness(u, v, domain):
        return inner(grad(u), grad(v)) * domain.dx()

    square, held, mode = goalfem.grid([6, 6]), [Dirichlet(0)], "sin(pi*x)*sin(pi*y)"
    problem, goal = goalfem.diffusion(square, held, source=mode), Mean(of=f"u*{mode}")
    exact = 1 / (8 * math.pi**2)
    if kind == "eigenvalue":
        problem, goal = goalfem.Eigenproblem(square, stiffness, held), goalfem.Eigenvalue()
        exact = 2 * math.pi**2
    result = goalfem.solve(problem, goal, rtol=1e-3, degree=degree)
    assert abs(result.value - exact) <= result.error <= 1e-3 * exact


@pytest.mark.parametrize(("contrast", "degree"), [(1e11, 3), (1e12, 3), (1e13, 1)])
def test_a_stiff_part_that_round_off_ties_to_the_ground_leaves_no_false_bar(contrast, degree):
    conditions = [goalfem.Dirichlet(0, on="right"), goalfem.Flux(0.4, on="left")]
    data = {"conductivity": f"where(x < 0.125, {contrast}, 1)", "source": "exp(x)"}
    problem = goalfem.diffusion(goalfem.grid(8), conditions, **data)
    result = goalfem.solve(problem, goalfem.Mean(on="left"), tol=1e-5, degree=degree)
    assert abs(result.value - (np.e - np.exp(0.125) - 0.6 * 0.875)) <= result.error
