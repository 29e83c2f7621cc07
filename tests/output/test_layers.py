"""Thin cells in files and pictures, against layers whose profile is known."""

import math

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem
from matplotlib import image
from mpi4py import MPI
from scipy.special import erf

from goalfem.cli.main import main
from goalfem.meshes.core.arrays import build_mesh, outer_facets
from goalfem.meshes.core.cell_data import NothingToTransfer, lagrange_nodes
from goalfem.meshes.core.layering import Cuts, Towards
from goalfem.meshes.core.simplices import facet_corners
from goalfem.meshes.core.tags import Group
from goalfem.meshes.generation.grids import grid
from goalfem.meshes.partition.distribution import distribute, with_ghosts
from goalfem.meshes.refinement.layered import refine_layered
from goalfem.output import pictures
from goalfem.output.layers.zoom import zoom
from goalfem.output.paraview import write_fields

WORLD = MPI.COMM_WORLD
EPS = 1e-8
REACTING_L = """
[mesh]
shape = "rectangle"
lower = [-1, -1]
upper = [1, 1]
cells = [4, 4]
remove = "x > 0 and y < 0"

[equation]
kind = "diffusion"
conductivity = 1e-12
reaction = 1

[[boundary]]
value = 1

[[goal]]
name = "uptake"
kind = "reaction"

[adapt]
rtol = 1e-4
"""


def cut(domain, width, walls=None, front=None):
    """With slabs on the facets whose corners all meet `walls`, or along the zeros of `front`."""
    cuts, levels = Cuts.none(domain.owned, domain.dim), [np.empty(0)] * 3
    corners = np.moveaxis(domain.corners[: domain.owned], 2, 0)
    towards = Towards.WALLS if front is None else Towards.FRONTS
    levels[towards] = width * np.array([0.5, 1.2, 2.2, 3.5, 5.5, 8, 12, 18, 30])
    if front is None:
        is_wall = walls(corners)[:, facet_corners(domain.dim)].all(axis=2)
        cuts.widths[towards][is_wall] = levels[towards][0]
    else:
        values = front(corners)
        cuts.front[:] = (values[:, :, None] + values[:, None]) / 2
        cuts.widths[towards][:] = levels[towards][0]
    cuts = Cuts(tuple(levels), cuts.widths, cuts.front)
    return refine_layered(domain, NothingToTransfer(), cuts)[0]


def function(domain, degree, values, shape=()):
    made = fem.Function(fem.functionspace(domain.mesh, ("P", degree, shape)))
    made.interpolate(values)
    return made


def bent(dim):
    """One simplex, whose side y = 0 is bent into y = x (1 - x) / 4."""

    def make():
        cells = np.arange(dim + 1)[None]
        mesh = build_mesh(np.eye(dim + 1)[:, 1:], cells, {}, {Group("all"): outer_facets(cells)})
        x = lagrange_nodes(dim, 2)[:, 1:2]
        return mesh.curved(np.array([0]), 2, (x * (1 - x) / 4 * np.eye(dim)[1])[None])

    return distribute(make)


def over_parabola(x):
    """The distance from that side, up to its own square."""
    return np.abs(x[1] - x[0] * (1 - x[0]) / 4) / np.hypot(1, (1 - 2 * x[0]) / 4)


def gathered(zoomed):
    return {key: np.concatenate(WORLD.allgather(rows)) for key, rows in zoomed.arrays.items()}


def assert_shows(arrays, profile, tolerance):
    """Both pictures hold that function of the distance, and leave no gap."""
    distances = arrays["profile_distances"]
    assert arrays["profile_0"][..., 0] == pytest.approx(profile(distances), abs=tolerance)
    assert np.ptp(distances, axis=1).sum() == pytest.approx(np.ptp(distances), rel=1e-5)
    points = arrays["layer_points"]
    assert np.abs(arrays["layer_values"][:, 0] - profile(points[:, 1])).max() < tolerance
    corners = points[arrays["layer_triangles"]]
    return np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2


@pytest.mark.parametrize("dim", [pytest.param(2, marks=pytest.mark.parallel), 3])
def test_a_curved_wall_is_unrolled_with_true_distances(dim):
    domain = cut(bent(dim), EPS, walls=lambda x: x[1] == 0)
    u = function(domain, 5, lambda x: np.exp(-over_parabola(x) / EPS))
    zoomed = zoom(domain, {"u": u})
    arrays = gathered(zoomed)
    assert_shows(arrays, lambda d: np.exp(-d / EPS), 2e-3)
    assert 4 * EPS < arrays["profile_distances"].max() < 10 * EPS
    x, y = zoomed.layer["position"][:2]
    normal = np.array([(2 * x - 1) / 4, 1, 0])[:dim]
    assert y == pytest.approx(x * (1 - x) / 4, abs=1e-14)
    assert zoomed.layer["normal"] == pytest.approx(normal / np.linalg.norm(normal), abs=1e-6)
    if dim == 2:
        length = math.hypot(1, 0.25) / 2 + 2 * math.asinh(0.25)
        assert np.ptp(arrays["layer_points"][:, 0]) == pytest.approx(length, rel=1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_an_oblique_front_is_shown_from_both_sides(dim):
    normal, width = np.array([0.36, 0.8, 0.48] if dim == 3 else [-0.6, 0.8]), 1e-5

    def front(x):
        return np.tensordot(normal, x[:dim] - 0.5, 1) - 0.013

    domain = with_ghosts(cut(grid([4] * 2 if dim == 2 else [1] * 3), width, front=front))
    zoomed = zoom(domain, {"u": function(domain, 4, lambda x: erf(front(x) / (2 * width)))})
    assert zoomed.layer["kind"] == "front"
    assert zoomed.layer["normal"] == pytest.approx(normal, abs=1e-4)
    arrays = gathered(zoomed)
    area = assert_shows(arrays, lambda d: erf(d / (2 * width)), 5e-3)
    assert area == pytest.approx(np.ptp(arrays["layer_points"], axis=0).prod(), rel=1e-3)


@pytest.mark.parametrize("side", [0, 1])
def test_the_dual_picks_the_wall_and_a_mixed_function_keeps_its_components(side):
    domain = cut(grid([3, 3]), EPS, walls=lambda x: x[1] % 1 == 0)
    parts = [basix.ufl.element("P", "triangle", degree) for degree in (5, 1)]
    u = fem.Function(fem.functionspace(domain.mesh, basix.ufl.mixed_element(parts)))
    u.sub(0).interpolate(lambda x: np.exp(-np.minimum(x[1], 1 - x[1]) / EPS))
    u.sub(1).interpolate(lambda x: x[0])
    z = function(domain, 2, lambda x: np.exp(-np.abs(x[1] - side) / EPS))
    zoomed = zoom(domain, {"u": u, "z": z})
    x, y = zoomed.layer["position"]
    assert y == pytest.approx(side)
    assert_shows(zoomed.arrays, lambda d: np.exp(-d / EPS), 1e-3)
    assert zoomed.arrays["profile_0"][..., 1] == pytest.approx(x)


def test_a_mesh_without_thin_cells_has_no_zoom():
    for domain in (grid([2, 2]), cut(grid([2, 2]), EPS, walls=lambda x: x[1] < 0)):
        assert zoom(domain, {"u": function(domain, 2, lambda x: x[0])}) is None


@pytest.mark.parametrize(("dim", "degree", "order"), [(2, 8, 2), (2, 3, 5), (3, 5, 2)])
def test_vtk_finds_the_layer_between_the_nodes(tmp_path, dim, degree, order):
    import pyvista

    domain = cut(bent(dim).with_order(order), EPS, walls=lambda x: x[1] == 0)
    u = function(domain, degree, lambda x: np.exp(-over_parabola(x) / EPS))
    write_fields(tmp_path / "f.pvd", domain, {"u": u})
    mesh = pyvista.read(tmp_path / "f" / "step-000.pvtu")
    for number in range(mesh.n_cells):
        cell = mesh.GetCell(number)
        nodes = [cell.GetPointId(node) for node in range(cell.GetNumberOfPoints())]
        assert len(nodes) == math.comb(max(degree, order) + dim, dim)
        weights = np.zeros(len(nodes))
        cell.InterpolateFunctions([0.17, 0.31, 0.23], weights)
        exact = np.exp(-over_parabola(weights @ mesh.points[nodes]) / EPS)
        assert weights @ mesh["u"][nodes] == pytest.approx(exact, abs=10 ** (-degree / 1.6))


def test_thin_cells_do_not_make_the_large_ones_linear(monkeypatch):
    domain = cut(grid([2, 2]), EPS, walls=lambda x: x[1] == 0)
    monkeypatch.setitem(pictures._ENOUGH_SUBCELLS, 2, domain.cell_count)
    assert pictures._drawing_degree(domain, [function(domain, 8, lambda x: x[0])]) >= 3


def test_the_report_plots_the_layer_of_a_run(tmp_path, monkeypatch):
    zooms = []
    monkeypatch.setattr(pictures, "zoom", lambda *given: zooms.append(zoom(*given)) or zooms[0])
    (tmp_path / "l.toml").write_text(REACTING_L)
    out, command = tmp_path / "out", ["solve", str(tmp_path / "l.toml"), "--no-fields", "--out"]
    assert main([*command, str(out)]) == 0
    distances = zooms[0].arrays["profile_distances"]
    assert distances.max() > 4e-6
    assert zooms[0].arrays["profile_0"][..., 0] == pytest.approx(
        np.exp(-distances / 1e-6), abs=0.01
    )
    page = (out / "report.html").read_text()
    assert "<h2>The layer</h2>" in page
    assert all(image.imread(out / name).std() > 0.05 for name in ("layer.png", "profile.png"))

    assert main([*command, str(out), "--no-pictures"]) == 0
    assert len(zooms) == 1 and not list(out.glob("*.png"))
    assert "The layer" not in (out / "report.html").read_text()
