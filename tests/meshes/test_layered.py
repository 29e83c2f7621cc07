"""Meshes that are cut thin along walls, ridges and fronts."""

from dataclasses import replace

import numpy as np
import pytest
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

import goalfem
from goalfem import parallel
from goalfem.meshes.core import simplices
from goalfem.meshes.core.cell_data import CellField, NothingToTransfer, lagrange_nodes
from goalfem.meshes.core.layering import Cuts, Towards, parts_of
from goalfem.meshes.partition.local_mesh import LocalMesh
from goalfem.meshes.queries.facets import FacetSides
from goalfem.meshes.queries.macro_mesh import MacroMesh
from goalfem.meshes.refinement.distances import distances_from_span
from goalfem.meshes.refinement.layered import refine_layered, without_layers
from goalfem.meshes.refinement.refine import refine

pytestmark = pytest.mark.parallel


def with_cuts(domain, walls=(), ridges=(), fronts=(), plane=None):
    """Along the whole boundary, around the ridge at x = y = 0, and along the zeros of a plane."""
    cuts = Cuts.none(domain.owned, domain.dim)
    if len(walls):
        cuts.widths[Towards.WALLS][domain.data.facets > 0] = walls[0]
    if len(ridges):
        ends = domain.corners[:, parts_of(domain.dim, Towards.RIDGES), :2]
        cuts.widths[Towards.RIDGES][(ends == 0).all(axis=(2, 3))] = ridges[0]
    if len(fronts):
        values = plane(domain.corners)
        cuts.front[:] = (values[:, :, None] + values[:, None]) / 2
        cuts.widths[Towards.FRONTS][:] = fronts[0]
    levels = tuple(np.array(each, dtype=float) for each in (ridges, fronts, walls))
    return refine_layered(domain, NothingToTransfer(), Cuts(levels, cuts.widths, cuts.front))[0]


def assert_fills_the_unit_box(domain):
    assert parallel.total(domain.comm, domain.volumes) == pytest.approx(1, abs=1e-13)
    assert not parallel.anywhere(domain.comm, domain.volumes <= 0)
    sides = FacetSides(domain).count
    assert (sides <= 2).all() and ((sides == 1) == (domain.data.facets > 0)).all()


@settings(max_examples=12)
@given(
    st.sampled_from([2, 3]),
    st.floats(-8, -1),
    st.floats(0, np.pi),
    st.floats(-0.3, 0.3),
    st.sampled_from([0, 0.5]),
)
def test_any_cuts_leave_a_conforming_mesh_with_its_labels(dim, power, angle, offset, halvings):
    normal, levels = np.array([np.cos(angle), np.sin(angle), 0.3])[:dim], 3.0 ** np.arange(3)

    def plane(points):
        return ((points - 0.5) * normal).sum(axis=-1) - offset

    cut = with_cuts(goalfem.grid([2] * dim), 10**power * levels, [0.02, 0.1], [1e-3], plane)
    assert_fills_the_unit_box(cut)
    assert_fills_the_unit_box(
        refine_layered(cut, NothingToTransfer(), cut.data.layering.cuts, halvings)[0]
    )


@pytest.mark.parametrize("dim", [2, 3])
def test_the_cuts_do_not_depend_on_the_ranks_and_macro_cells_stay_whole(dim):
    spread, alone = (
        with_cuts(goalfem.grid([3] * dim, comm=comm), [1e-6, 1e-5], [0.01, 0.1])
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    gathered = np.concatenate(spread.comm.allgather(spread.volumes))
    assert np.sort(gathered) == pytest.approx(np.sort(alone.volumes), rel=1e-7)
    assert spread.comm.allreduce(len(MacroMesh(spread))) == len(MacroMesh(alone))
    assert without_layers(spread).cell_count == len(MacroMesh(alone))


@pytest.mark.parametrize("dim", [2, 3])
def test_thin_cells_have_no_angle_near_a_flat_one(dim):
    cut = with_cuts(goalfem.grid([3] * dim), [1e-8, 3e-8, 1e-7])
    assert parallel.largest(cut.comm, simplices.aspect_ratios(cut.corners)) > 1e7
    spans = [np.roll(cut.corners, shift, axis=1) - cut.corners for shift in range(1, dim + 1)]
    units = np.stack([each / np.linalg.norm(each, axis=2, keepdims=True) for each in spans], 2)
    assert (units @ units.mT > np.cos(np.radians(150))).all()


@pytest.mark.parametrize("dim", [2, 3])
def test_distances_are_from_a_wall_and_not_from_its_vertices(dim):
    mesh = LocalMesh.of(goalfem.grid([4] * dim).straight)
    height = mesh.points[:, -1]
    shear = np.outer(height * (1 - height), [*[0.5, 0.3][: dim - 1], 0])
    mesh = replace(mesh, points=mesh.points + shear * np.sin(np.pi * mesh.points))
    distances, widths = distances_from_span(mesh, np.where(height == 0, 0.01, np.inf), dim)
    assert distances == pytest.approx(height, abs=1e-14) and (widths == 0.01).all()


def test_a_front_gets_vertices_on_it_and_cuts_beside_it():
    def plane(points):
        return 0.6 * points[..., 0] + 0.8 * points[..., 1] - 0.63

    cut = with_cuts(goalfem.grid([4, 4]), fronts=[1e-6], plane=plane)
    values = plane(cut.corners)
    assert not ((values.min(axis=1) < -1e-14) & (values.max(axis=1) > 1e-14)).any()
    strip = parallel.total(cut.comm, cut.volumes[abs(values).max(axis=1) < 2e-6])
    assert 0.5 < strip / (2e-6 * 1.25) <= 1.01  # the front is 1.25 long


@pytest.mark.parametrize("dim", [2, 3])
def test_fields_keep_their_values_when_the_cuts_change(dim):
    def field(domain):
        return (lagrange_nodes(dim, 2) @ domain.corners) ** 2

    grid = goalfem.grid([2] * dim)
    cut = with_cuts(grid.with_fields({"f": CellField(2, field(grid))}), [1e-8, 1e-7])
    again = refine_layered(cut, NothingToTransfer(), cut.data.layering.cuts, 0.5)[0]
    for domain in (cut, again, without_layers(again), refine(cut)):
        assert domain.data.fields["f"].values == pytest.approx(field(domain), abs=1e-13)


def test_thin_curved_cells_do_not_fold_and_their_points_are_found():
    disc = goalfem.polygon(
        [[0, 0], [3, 0], [3, 3], [0, 3]], holes=[goalfem.Hole("hole", [1.5, 1.5], 1)], size=0.7
    )
    cut = with_cuts(disc.with_order(4), [1e-8, 1e-7])
    area = goalfem.integrate(1 * cut.dx())
    assert area == pytest.approx(goalfem.integrate(1 * disc.with_order(4).dx()), rel=1e-7)
    depth = fem.Function(fem.functionspace(cut.mesh, ("DG", 1)))
    depth.x.array[depth.function_space.dofmap.list] = cut.data.layering.distances[
        ..., Towards.WALLS
    ]
    angles, depths = np.linspace(0.1, 6, 7), np.geomspace(2e-9, 5e-8, 7)
    points = 1.5 + (1 + depths[:, None]) * np.column_stack([np.cos(angles), np.sin(angles)])
    # Distances are measured in the straight cells.
    assert goalfem.values_at(depth, cut, points) == pytest.approx(depths, rel=0.3)
