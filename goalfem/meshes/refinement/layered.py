"""Anisotropic refinement: bisect the macro mesh, and cut it anew."""

from dataclasses import replace

import numpy as np

from goalfem.meshes.core import simplices
from goalfem.meshes.core.cell_data import NothingToTransfer, ParentMap, Transferable
from goalfem.meshes.core.layering import Cuts, Layering, Towards, parts_of
from goalfem.meshes.domain import Domain
from goalfem.meshes.partition.local_mesh import LocalMesh
from goalfem.meshes.partition.shared_parts import SharedParts
from goalfem.meshes.queries.macro_mesh import MacroMesh
from goalfem.meshes.refinement.distances import distances_from_span
from goalfem.meshes.refinement.refine import balanced, bisected, bisections_due
from goalfem.meshes.refinement.resampling import Resampler
from goalfem.meshes.refinement.slicing import Edges, Sliced, along_levels, split
from goalfem.typing import BoolArray, FloatArray

# A vertex lies on a front within this share of the first slab's width.
_ON_FRONT = 0.3


def refine_layered[T: Transferable](
    domain: Domain,
    transfer: T,
    cuts: Cuts,
    halvings: FloatArray | float = 0,
    towards: FloatArray | None = None,
    steeply: bool = False,
) -> tuple[Domain, T]:
    """As `refine_carrying`, for the macro cells, which then get these `cuts`.

    The cuts have a row for each owned cell. The meshes are not nested, so fields are interpolated.
    """
    macro = MacroMesh(domain)
    mesh, data = replace(LocalMesh.of(domain.straight), cells=macro.vertices), macro.data
    due = macro.largest(bisections_due(domain, halvings)).astype(int)
    whole = Sliced.whole(mesh)
    origins, weights = whole.parents, whole.weights
    for halved, parent_map in bisected(mesh, due, towards, steeply):
        mesh, data, origins = halved, data.on_children(parent_map), origins[parent_map.parents]
        weights = parent_map.shapes[parent_map.kinds] @ weights[parent_map.parents]
    cuts = cuts.on_children(macro.first[origins], weights)

    sliced = cut(mesh, cuts)
    parents, finer = sliced.parents, sliced.mesh
    data = data.on_children(ParentMap(parents, np.arange(len(parents)), sliced.weights))
    if any(map(len, cuts.levels)):
        own = cuts.mapped(lambda rows: rows[parents])
        corners, distances = mesh.points[mesh.cells[parents]], sliced.values[finer.cells]
        data = replace(data, layering=Layering(corners, sliced.weights, distances, own))
    resampler = Resampler(macro, origins[parents], sliced.weights @ weights[parents])
    fields = {k: resampler(each) for k, each in domain.data.fields.items()}
    return balanced(domain, finer, replace(data, fields=fields), transfer.mapped(resampler))


def without_layers(domain: Domain) -> Domain:
    """The macro mesh of a domain."""
    return refine_layered(domain, NothingToTransfer(), Cuts.none(domain.owned, domain.dim))[0]


def cut(mesh: LocalMesh, cuts: Cuts) -> Sliced:
    """Its values are the distances from each of `Towards`. It is collective."""
    edges, seeds = Edges(mesh), {}
    shares, on_front, front_widths = _crossings(mesh, edges, cuts)
    is_crossed = shares > 0
    for towards in (Towards.RIDGES, Towards.WALLS):
        seeds[towards] = _seeds(mesh, edges, cuts, towards)
        at_points, along_edges = seeds[towards]
        # An edge that leaves a wall and comes back to it has no end to measure the distance at.
        is_chord = np.isfinite(at_points[edges.ends]).all(axis=1) & np.isinf(along_edges)
        shares[is_chord & ~is_crossed] = 0.5
    seeds[Towards.FRONTS] = on_front, np.where(is_crossed, front_widths, np.inf)
    sliced, halved = split(Sliced.whole(mesh), edges, shares)
    distances = []
    for towards in Towards:
        at_points, along_edges = seeds[towards]
        widths = np.append(at_points, along_edges[halved])
        distances.append(_distances(sliced.mesh, widths, towards, cuts.levels[towards]))
    sliced = replace(sliced, values=np.column_stack(distances))
    for towards in Towards:
        if len(cuts.levels[towards]):
            sliced = along_levels(sliced, towards, cuts.levels[towards])
    return sliced


def _seeds(
    mesh: LocalMesh, edges: Edges, cuts: Cuts, towards: Towards
) -> tuple[FloatArray, FloatArray]:
    """The width of the first slab at each point and each edge that lies in a wall or an edge."""
    parts, widths = parts_of(mesh.dim, towards), cuts.widths[towards]
    found = []
    for own in (np.arange(mesh.dim + 1)[:, None], simplices.subsimplices(mesh.dim, 2)):
        holds = (own[:, None, :, None] == parts[None, :, None, :]).any(axis=3).all(axis=2)
        found.append(np.where(holds, widths[:, None], np.inf).min(axis=2, initial=np.inf))
    return _least_at_points(mesh, found[0]), edges.least(found[1])


def _crossings(
    mesh: LocalMesh, edges: Edges, cuts: Cuts
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """How far along each edge a front crosses it, or 0; and the widths at points and edges."""
    widths, local = cuts.widths[Towards.FRONTS], simplices.subsimplices(mesh.dim, 2)
    at_corners = np.einsum("cii->ci", cuts.front)
    is_on = abs(at_corners) < _ON_FRONT * widths
    on_front = _least_at_points(mesh, np.where(is_on, widths, np.inf))
    is_turned: BoolArray = mesh.cells[:, local[:, 0]] != edges.ends[edges.of_cells, 0]
    ends, middle = at_corners[:, local.T].swapaxes(0, 1), cuts.front[:, *local.T]
    first, second = np.where(is_turned, ends[::-1], ends)
    crosses = np.isfinite(widths) & (first * second < 0)
    crosses &= np.isinf(on_front[edges.ends]).all(axis=1)[edges.of_cells]
    # The root of first (1 - t)^2 + 2 middle t (1 - t) + second t^2, in a form that loses no digits.
    roots, leaning = np.sqrt(abs(middle**2 - first * second)), middle * np.sign(first)
    near = np.where(leaning > 0, roots + leaning, abs(first))
    far = np.where(leaning > 0, abs(second), roots - leaning)
    shares = near / np.where(crosses, near + far, np.inf)
    return edges.largest(shares), on_front, edges.least(np.where(crosses, widths, np.inf))


def _least_at_points(mesh: LocalMesh, values: FloatArray) -> FloatArray:
    """Of the values (cell, corner), over all ranks."""
    vertices, found = (
        SharedParts(mesh, np.arange(mesh.dim + 1)[:, None]),
        np.full(len(mesh.points), np.inf),
    )
    found[vertices.vertices[:, 0]] = vertices.least(values)
    return found


def _distances(
    mesh: LocalMesh, widths: FloatArray, towards: Towards, levels: FloatArray
) -> FloatArray:
    """From what the points with a width span, plus the last level that the nearest leaves out."""
    most = mesh.dim - (towards == Towards.RIDGES)
    distances, nearest = distances_from_span(mesh, widths, most)
    return distances + np.append(0, levels)[np.searchsorted(levels, nearest * (1 - 1e-9))]
