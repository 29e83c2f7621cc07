"""Goals that look into a layer which the first meshes cannot carry."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import goalfem
from goalfem import Dirichlet, Integral, PointValue, Reaction, Slope
from goalfem.adaptivity.estimators.layers import boundary_rates
from goalfem.adaptivity.estimators.partition_of_unity import PartitionOfUnity
from goalfem.solvers.forms.symbol import Symbol


def rate_of(*coefficients, normal=1.0):
    symbol = Symbol(*(np.full((1, 1, 1), float(each)) for each in [*coefficients, 0, 0]))
    return boundary_rates(symbol, np.array([[normal]])).item()


def checks(result):
    (answer,) = result.goals.values()
    return {check.name: check.passed for check in answer.checks}


def misses(result, exact):
    answers = [answer for step in result.steps for answer in step.goals.values()]
    return [a for a in answers if a.error is not None and abs(a.value - exact) > a.error]


@given(st.floats(0.1, 1e6), st.floats(1e-6, 1e6), st.sampled_from([-1, 1]))
def test_a_layer_decays_at_the_root_of_the_symbol_whatever_its_sign(k, scale, sign):
    a = sign * scale
    assert rate_of(a * k**2, 0, a, 0) == pytest.approx(k)
    assert rate_of(0, a * k, a, 0) == pytest.approx(k)
    assert rate_of(0, a * k, a, 0, normal=-1.0) == pytest.approx(0, abs=1e-9 * k)  # an inflow
    assert rate_of(0, 0, a * k**2, a) == pytest.approx(k)  # a taut plate
    assert rate_of(a * k**4, 0, 0, a) == pytest.approx(k)  # one on a foundation
    assert rate_of(-a * k**2, 0, a, 0) == rate_of(a, a, 0, 0) == 0


def taut(cells, eps):
    ends = ["left", "right"]
    clamps = [Dirichlet(0, ends), Slope(0, ends)]
    return goalfem.plate(goalfem.grid(cells), clamps, bending=eps**2, tension=1, source=1)


@pytest.mark.parallel
@pytest.mark.parametrize("degree", [2, 4])
def test_the_moment_at_the_clamp_of_a_taut_beam_is_that_of_its_layer(degree):
    """Outside the layer it is eps^2, and in it eps / 2 - eps^2."""
    goal = PointValue([0], of="abs(moment[0, 0])")
    result = goalfem.solve(taut(4, 1e-6), goal, tol=1e-9, degree=degree)
    assert result.status == "converged" and not misses(result, 0.5e-6 - 1e-12)


@pytest.mark.parallel
def test_the_slope_at_an_insulated_outflow_is_zero():
    """Outside the layer it is 1."""
    problem = goalfem.diffusion(
        goalfem.grid([4, 4]), [Dirichlet(0, "left")], conductivity=1e-5, velocity=[1, 0], source=1
    )
    goal = PointValue([1, 0.4], of=lambda u, domain: u.dx(0))
    result = goalfem.solve(problem, goal, tol=0.05, degree=2)
    assert result.status == "converged" and not misses(result, 0)


def test_a_slope_at_an_inflow_needs_no_layer():
    problem = goalfem.diffusion(
        goalfem.grid(8), [Dirichlet(0, "left")], conductivity=1e-9, velocity=[1], source="cos(x)"
    )
    result = goalfem.solve(problem, PointValue([0], of=lambda u, domain: u.dx(0)), tol=1e-4)
    assert not misses(result, 1) and len(result.steps) <= 4


@pytest.mark.parallel
def test_an_edge_whose_layer_is_beyond_max_dofs_unless_cut_gets_no_bar():
    goal = Integral(of="moment[0, 0]", on="left")
    result = goalfem.solve(taut([4, 4], 1e-8), goal, rtol=1e-2, max_dofs=100_000, anisotropic=False)
    assert (result.status, result.error) == ("limit", None)
    assert "boundary layer" in result.reason


def test_the_moment_along_a_taut_edge_is_that_of_its_layer():
    result = goalfem.solve(taut([4, 4], 1e-8), Integral(of="-moment[0, 0]", on="left"), rtol=1e-2)
    assert result.status == "converged" and not misses(result, 0.5e-8)


def test_a_point_beside_a_smeared_front_is_in_doubt():
    inflow = [Dirichlet("y > 0.47", "left")]
    problem = goalfem.diffusion(goalfem.grid([8, 8]), inflow, conductivity=1e-6, velocity=[1, 0])
    result = goalfem.solve(problem, PointValue([0.8, 0.472]), rtol=1e-4, max_dofs=25_000)
    assert not misses(result, (1 + math.erf(0.001 / 0.8e-6**0.5)) / 2)
    assert not checks(result.steps[3])["layers"]


@pytest.mark.parallel
def test_the_flux_of_a_faint_layer_is_not_taken_for_smooth_error():
    """The smooth part has no slope there, and the layer has the height 1e-5."""
    eps = 2e-7
    smooth = "(cos(3*x)/(1 + 2e-7*(9 + pi^2)))*sin(pi*y)"
    sides = [Dirichlet(smooth), Dirichlet(f"{smooth} + 1e-5*sin(pi*y)", "left")]
    problem = goalfem.diffusion(
        goalfem.grid([8, 8]), sides, conductivity=eps, reaction=1, source="cos(3*x)*sin(pi*y)"
    )
    result = goalfem.solve(problem, Reaction("left"), tol=5e-10, degree=3, max_dofs=20_000)
    exact = 2 / math.pi * 1e-5 * math.sqrt(eps + (eps * math.pi) ** 2)
    assert result.status == "converged" and not misses(result, exact)
    assert not checks(result.steps[0])["layers"]


@pytest.mark.parallel
@pytest.mark.parametrize(("cells", "widths"), [(8, 0), (8, 1), ([4, 4], 1)])
def test_a_point_in_the_layer_at_a_jump_of_the_data_has_its_value(cells, widths):
    """The layer is three times as wide on the right, so a quarter of the jump lies there."""
    width, domain = 1e-5, goalfem.grid(cells)
    data = {"conductivity": f"{width**2}*where(x > 0.4, 9, 1)", "source": "x > 0.4"}
    problem = goalfem.diffusion(domain, [], reaction=1, **data)
    result = goalfem.solve(problem, PointValue([0.4 - widths * width, 0.3][: domain.dim]), tol=1e-3)
    assert abs(result.value - 0.75 * math.exp(-widths)) <= result.error <= 1e-3


@pytest.mark.parallel
def test_an_interface_is_found_whatever_its_labels():
    domain = goalfem.grid([4, 4])
    hats, x = PartitionOfUnity(domain), domain.centres[: domain.owned, 0]
    labels = np.select([x < 0.25, x < 0.75], [0, 8], 9)
    assert (hats.differ(labels) == np.isin(hats.points[:, 0], [0.25, 0.75])).all()


@pytest.mark.parametrize(
    ("slope", "height", "start", "end"), [(0.32, 0.21, 0.33, 0.74), (0.16, 0.39, 0.25, 0.59)]
)
def test_an_interface_keeps_its_layers_beyond_the_end_of_a_goal(slope, height, start, end):
    """Where it has none, it absorbs too much, and that reaches into the goal's region unseen."""
    below = f"y < {height} + {slope}*x"
    problem = goalfem.diffusion(
        goalfem.grid([8, 8]),
        [],
        conductivity=f"where({below}, 1e-8, 4e-11)",
        reaction=f"where({below}, 1, 1000)",
        source=f"where({below}, 1 + x, 0)",
    )
    goal = Integral("1000*u", where=f"y > {height} + {slope}*x and {start} < x < {end}")
    result = goalfem.solve(problem, goal, rtol=1e-6, max_dofs=200_000)
    # Each side conducts as the root of conductivity times reaction, and is tilted by the slope.
    lower, upper, tilt = 1e-4, 2e-4, slope / math.hypot(1, slope)
    on_interface = (lower * (1 + (start + end) / 2 + 2e-7 * tilt) + 1e-8 * tilt) / (lower + upper)
    assert result.status == "converged"
    assert not misses(result, upper * on_interface * math.hypot(1, slope) * (end - start))
