"""Fitted meshes, against the true measures of the sets that conditions choose."""

import math

import basix
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

from goalfem import parallel
from goalfem.formulas.evaluate import evaluate
from goalfem.formulas.formula import as_condition, as_expression
from goalfem.meshes.core import simplices
from goalfem.meshes.core.arrays import build_mesh, outer_facets
from goalfem.meshes.core.cell_data import CellField, lagrange, lagrange_nodes
from goalfem.meshes.core.tags import Group
from goalfem.meshes.fitting.fit import cut_cells, fit
from goalfem.meshes.generation.grids import grid
from goalfem.meshes.generation.polygons import Hole, polygon
from goalfem.meshes.partition.distribution import distribute, gather
from goalfem.meshes.refinement.refine import refine
from goalfem.solvers.forms.compilation import integrate

PI = math.pi
SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]


def measure(domain, text="1"):
    """A formula's integral by a fixed rule on each cell, none of which may be folded."""
    dim, cells = domain.dim, np.arange(domain.owned)
    reference, weights = basix.make_quadrature(simplices.cell_type(dim), 10)
    table = lagrange(dim, 8).tabulate(1, reference)[:, :, :, 0]
    nodes = domain.place(cells, lagrange_nodes(dim, 8))
    factors = simplices.determinants((table[1:] @ (nodes - nodes[:, :1])[:, None]).swapaxes(1, 2))
    assert (factors * factors[:, :1] > 0).all()
    values = evaluate(as_expression(text, domain.ufl), table[0] @ nodes)
    return parallel.total(domain.comm, (values * np.abs(factors)) @ weights)


def length(domain, on=None, where=None):
    """The measure of straight facets."""
    pairs = domain.boundary(on, where).entities
    corners = domain.corners[pairs[:, :1], simplices.facet_corners(domain.dim)[pairs[:, 1]]]
    spans = corners[:, 1:] - corners[:, :1]
    sizes = np.sqrt(simplices.determinants(spans @ spans.swapaxes(1, 2)))
    return parallel.total(domain.comm, sizes) / (domain.dim - 1)


def fitted(domain, text, **options):
    return fit(domain, [as_expression(text, domain.ufl)], **options)


def lens(r, s, distance):
    """The area that two discs share."""
    if distance >= r + s or distance <= abs(r - s):
        return PI * min(r, s) ** 2 * (distance < r + s)
    angles = [
        (a, math.acos((distance**2 + a**2 - b**2) / (2 * distance * a)))
        for a, b in [(r, s), (s, r)]
    ]
    return sum(a**2 * (angle - math.sin(2 * angle) / 2) for a, angle in angles)


@pytest.mark.parametrize(
    ("cells", "text", "expected"),
    [
        ([7], "where(x < 0.5, 1, 2)", 1.5),
        ([7], "abs(sin(10*pi*x)) > 0.5", 2 / 3),
        ([7], "1e4*((x - 0.3)^2 < 1e-8)", 2),
        ([8, 8], "x < 0.2501", 0.2501),
        ([8, 8], "x + 2*y < 1.1", 0.3),
        ([8, 8], "abs(x - 0.3)*max(y, 0.7)", 0.29 * 0.745),
        ([8, 8], "max(abs(x - 0.47), abs(y - 0.52)) < 0.2", 0.16),
        ([8, 8], "sin(3*pi*x)*sin(3*pi*y) > 0", 5 / 9),
        ([4, 4], "0 < atan2(y - 0.3, x - 0.3) < 0.5", 0.245 * math.tan(0.5)),
        ([4, 4], "tanh(100*(x + y - 0.7)) < 0.5", (0.7 + math.atanh(0.5) / 100) ** 2 / 2),
        ([4, 4, 4], "x < 0.3 and y > 0.41 and z < 0.77", 0.3 * 0.59 * 0.77),
        ([3, 3, 3], "x + y + z < 0.9", 0.9**3 / 6),
    ],
)
def test_planes_are_fitted_to_round_off(cells, text, expected):
    domain = fitted(grid(cells), text)
    assert measure(domain, text) == pytest.approx(expected, rel=1e-11)
    assert measure(domain) == pytest.approx(1, abs=1e-13)
    assert not domain.is_curved
    assert not domain.notices


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("(x - 0.5)^2 + (y - 0.5)^2 < 0.25^2", PI / 16),
        ("x^2 + y^2 < 0.49", 0.49 * PI / 4),
        ("(x - 0.3)^2 + (y - 0.3)^2 < 1e-6", 1e-6 * PI),
        ("(x - 0.5)^2 + (y - 0.5)^2 < 1e-10", 1e-10 * PI),
        ("exp(-1e6*((x - 0.31)^2 + (y - 0.67)^2)) > 0.5", PI * math.log(2) / 1e6),
        ("abs(sqrt((x - 0.5)^2 + (y - 0.5)^2) - 0.3) < 1e-3", 1.2e-3 * PI),
        ("(x - 0.43)^2 + (y - 0.5)^2 < 0.09 and x < 0.43", 0.045 * PI),
        ("y < 0.5 + 0.2*sin(2*pi*x)", 0.5),
        ("x^2 + y^2 < 1", PI / 4),
    ],
)
def test_curves_are_found_and_followed(text, expected):
    domain = fitted(grid([8, 8]), text)
    assert measure(domain, text) == pytest.approx(expected, rel=1e-9, abs=0)
    assert measure(domain) == pytest.approx(1, abs=1e-13)
    assert not domain.notices
    assert domain.cell_count < 1500


def test_a_disc_that_barely_enters_between_samples_is_found():
    text = "(x - 0.31)^2 + (y + 0.3)^2 < 0.300001^2"
    segment = 4 / 3 * 1e-6 * math.sqrt(2 * 0.3 * 1e-6)
    assert measure(fitted(grid([8, 8]), text), text) == pytest.approx(segment, rel=1e-5)


@settings(max_examples=8)
@given(x=st.floats(0.25, 0.75), y=st.floats(0.25, 0.75), radius=st.floats(0.05, 0.23))
def test_a_disc_may_cross_a_curved_hole(x, y, radius):
    first = polygon(SQUARE, size=0.2, holes=[Hole("rim", [0.52, 0.49], 0.21)])
    text = f"(x - {x})^2 + (y - {y})^2 < {radius}^2"
    domain = fitted(first, text)
    expected = PI * radius**2 - lens(radius, 0.21, math.hypot(x - 0.52, y - 0.49))
    assert measure(domain, text) == pytest.approx(expected, abs=1e-10)
    assert measure(domain) == pytest.approx(1 - PI * 0.21**2, abs=1e-12)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_any_length_scale(scale):
    text = f"(x/{scale} - 0.4)^2 + (y/{scale} - 0.5)^2 < 0.09"
    domain = fitted(grid([8, 8], upper=[scale, scale]), text)
    assert measure(domain, text) / scale**2 == pytest.approx(0.09 * PI, rel=1e-11)


def test_a_sphere_that_crosses_the_boundary():
    text = "(x - 0.5)^2 + (y - 0.47)^2 + (z - 0.1)^2 < 0.09"
    domain = fitted(grid([4, 4, 4]), text)
    assert measure(domain, text) == pytest.approx(PI * (0.036 - 0.028 / 3), rel=1e-9)
    assert measure(domain) == pytest.approx(1, abs=1e-12)
    assert domain.geometry_map.deviation < 1e-8


@pytest.mark.parallel
def test_forms_integrate_a_jump_exactly_on_any_ranks_and_after_refining():
    text = "(x - 0.4)^2 + (y - 0.5)^2 < 0.09"
    domain = refine(fitted(grid([6, 6]), text)).with_order(6)
    assert integrate(1 * domain.dx(where=text), 12) == pytest.approx(0.09 * PI, abs=1e-12)
    assert not cut_cells(domain, [as_condition(text, domain.ufl)]).any()
    alone = fitted(grid([6, 6], comm=MPI.COMM_SELF), text)
    assert measure(alone, text) == pytest.approx(0.09 * PI, abs=1e-12)


@pytest.mark.parallel
def test_ranks_without_cells():
    assert measure(fitted(grid(1), "x < 0.3"), "x < 0.3") == pytest.approx(0.3, abs=1e-14)


@pytest.mark.parametrize(
    "text",
    [
        "x > 0.5 and y < 0.5",
        "x*y > 0",
        "x < y",
        "x >= -1 and x^2 + y^2 <= 2",
        "(x - 0.3)^2 + (y - 0.3)^2 > 0",
        "tanh(100*(x - 0.3))",
        "where(y >= 0, atan2(y, x), atan2(y, x) + 2*pi) < 3*pi/2",
    ],
)
def test_a_mesh_that_fits_is_returned_as_it_is(text):
    domain = grid([4, 4], [-1, -1], [1, 1])
    assert fitted(domain, text) is domain


def test_a_level_set_along_a_curved_boundary_cuts_nothing():
    domain = polygon(SQUARE, size=0.2, holes=[Hole("rim", [0.5, 0.5], 0.2)])
    assert fitted(domain, "(x - 0.5)^2 + (y - 0.5)^2 > 0.04") is domain


def test_a_level_set_close_to_vertices_leaves_no_slivers():
    corners = fitted(grid([8, 8]), "x + 1e-5*y < 0.25001").corners
    assert (
        np.abs(simplices.signed_volumes(corners)) > 0.2 * simplices.diameters(corners) ** 2
    ).all()


def test_without_sliding_the_boundary_keeps_its_vertices():
    domain = fitted(grid([4, 4]), "x < 0.26", slide=False)
    assert (domain.corners == [0.25, 0]).all(axis=2).any()
    assert measure(domain, "x < 0.26") == pytest.approx(0.26, abs=1e-14)


def test_regions_and_boundaries_keep_their_measures():
    def make():
        mesh = gather(grid([4, 4], comm=MPI.COMM_SELF))
        facets = outer_facets(mesh.cells)
        named = facets[(mesh.points[facets] <= [0.5, 0]).all(axis=(1, 2))]
        lower = np.flatnonzero(mesh.corners[:, :, 1].max(axis=1) <= 0.25)
        return build_mesh(mesh.points, mesh.cells, {Group("low"): lower}, {Group("half"): named})

    domain = fitted(distribute(make), "x < 0.51 and y > 0.24")
    areas = np.abs(simplices.signed_volumes(domain.corners))
    assert areas[domain.cells("low")].sum() == pytest.approx(0.25, abs=1e-14)
    assert [length(domain, "half"), length(domain)] == pytest.approx([0.5, 4], abs=1e-14)


def test_cell_fields_keep_their_values():
    first = grid([4, 4])
    steps = first.corners[:, :, 0].mean(axis=1)[:, None, None] > 0.25
    nodes = lagrange_nodes(2, 2) @ first.corners
    first = first.with_fields({"f": CellField(2, steps * nodes.prod(axis=2, keepdims=True))})
    domain = fitted(first, "x + y < 0.26")
    nodes = lagrange_nodes(2, 2) @ domain.corners
    expected = (nodes[:, :, :1].mean(axis=1) > 0.25) * nodes.prod(axis=2)
    assert domain.data.fields["f"].values[:, :, 0] == pytest.approx(expected, abs=1e-14)
    assert measure(domain, "x + y < 0.26") == pytest.approx(0.26**2 / 2, abs=1e-14)


def test_a_condition_on_the_boundary_cuts_only_there():
    first, text = grid([4, 4]), "x^2 + y^2 < 0.16"
    domain = fit(first, [], [as_condition(text, first.ufl)])
    assert length(domain, where=text) == pytest.approx(0.8, abs=1e-14)
    assert domain.cell_count <= first.cell_count + 2
    assert fit(first, [], [as_condition("(x - 0.5)^2 + (y - 0.5)^2 < 0.1", first.ufl)]) is first


@pytest.mark.parametrize("noise", [5e-15, -5e-15])
@pytest.mark.parametrize(("text", "expected"), [("x > 0", 3), ("x <= 0", 1), ("x >= 0", 4)])
def test_a_side_meets_an_inequality_whatever_its_round_off(noise, text, expected):
    domain = grid([2, 2], lower=[noise, 0])
    assert length(domain, where=text) == pytest.approx(expected)


def test_a_side_along_a_jump_is_not_taken_for_a_zero():
    assert length(grid([2, 2]), where="where(y > 0, 1, -1) < 0") == pytest.approx(1)


def test_a_disc_on_a_face_of_a_box():
    first, text = grid([3, 3, 3]), "(x - 0.5)^2 + (y - 0.45)^2 < 0.09"
    domain = fit(first, [], [as_condition(text, first.ufl)]).with_order(6)
    assert integrate(1 * domain.ds("back", text), 12) == pytest.approx(0.09 * PI, rel=1e-8)
    assert measure(domain) == pytest.approx(1, abs=1e-12)


def test_what_cannot_be_fitted_stays_cut_with_a_notice():
    first = grid([4, 4])
    jump = as_expression("sin(1e4*x) > 0", first.ufl)
    domain = fit(first, [jump])
    assert "could not be fitted" in domain.notices[0]
    assert cut_cells(domain, [jump]).all()


@pytest.mark.parametrize(
    ("point", "form"),
    [
        pytest.param([0.37, 0.61], "sqrt({})^(-1.5)", marks=pytest.mark.parallel),
        ([0.37, 0.61], "log({})*(x < 0.38)"),
        ([0.37, 1e-5], "1/sqrt({})"),
        ([0.37, 0.0], "({})^0.25"),
        ([0.37], "({})^(-1/4)"),
        ([0.37, 0.61, 0.13], "1/({})"),
        ([0.37, 1.0, 0.13], "1/({})"),
    ],
)
@pytest.mark.parametrize("slide", [True, False])
def test_a_singular_point_becomes_a_vertex_of_sound_cells(point, form, slide):
    text = form.format(
        " + ".join(f"({axis} - {at})^2" for axis, at in zip("xyz", point, strict=False))
    )
    domain = fitted(grid([4] * len(point)), text, slide=slide)
    corners = domain.corners
    assert parallel.anywhere(domain.comm, (corners == point).all(axis=2))
    assert measure(domain) == pytest.approx(1, abs=1e-13)
    shapes = np.abs(simplices.signed_volumes(corners)) / simplices.diameters(corners) ** domain.dim
    assert shapes.min() > 2e-3
    assert fitted(domain, text) is domain


def test_a_singular_point_on_a_curved_boundary_becomes_a_vertex():
    first = polygon(SQUARE, size=0.2, holes=[Hole("rim", [0.5, 0.5], 0.25)])
    domain = fit(first, [], [as_expression("sqrt((x - 0.65)^2 + (y - 0.7)^2)", first.ufl)])
    corners = domain.place(np.arange(domain.owned), np.eye(3))
    assert np.linalg.norm(corners - [0.65, 0.7], axis=2).min() < 1e-13
    assert measure(domain) == pytest.approx(1 - PI / 16, abs=1e-12)
