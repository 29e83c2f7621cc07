"""Grading a first mesh towards the corners of features that are far shorter than its cells.

The solution may be singular at a corner. If the cells there are much longer than the local feature
size (Ruppert 1995), a higher degree sees hardly more of that than a lower one, and every estimate
is too small.
"""

import math
from collections.abc import Sequence

import numpy as np

from goalfem.meshes.core import simplices
from goalfem.meshes.core.arrays import MeshArrays
from goalfem.meshes.fitting.constrained_facets import ConstrainedFacets
from goalfem.meshes.fitting.cutting import Cutter
from goalfem.meshes.refinement.edge_splitting import split_longest_edges
from goalfem.meshes.refinement.flipping import delaunay_near
from goalfem.meshes.refinement.refine import among, can_split
from goalfem.typing import BoolArray, FloatArray, IntArray

# A feature is short if a cell at its corner is so many times as long. Snapping and cutting alone
# leave up to about half of that.
_SHORT = 24.0
# Grading ends at so many times the feature's size, where the cut then needs no sliver.
_FINAL_SIZE = 3.0
# A cell is split if its middle is within this share of its length from a corner, as that of any
# cell at the corner is.
_REACH = 0.75
_CORNER_ANGLE = 0.5  # radians. A polygon that stands for a curve turns by less.
_APART = 1e-9  # of the coordinates: a point that is nearer to a corner was meant to be on it
_MORE_CELLS = {2: 6_000, 3: 12_000}  # the first of three meshes must stay small


def has_needles(mesh: MeshArrays) -> bool:
    """Whether a plane mesh may have a short feature as it stands.

    Slender tetrahedra are left as they are: with no flips, bisecting them makes only worse ones.
    """
    return mesh.dim == 2 and bool((simplices.aspect_ratios(mesh.corners) > _SHORT).any())


def is_beside_vertex(mesh: MeshArrays, probes: Sequence[FloatArray]) -> bool:
    """Whether any of these points may make a short feature with a corner."""
    if not len(probes) or not len(mesh.cells):
        return False
    return bool((_sizes_at_vertices(mesh)[1] > _SHORT * _distances(mesh, probes)).any())


def graded_to_features(
    given: MeshArrays, fitted: MeshArrays, cutters: Sequence[Cutter], probes: Sequence[FloatArray]
) -> MeshArrays:
    """The `given` mesh, graded towards the short features that fitting it has shown.

    The way from a corner to one of the `probes` is a feature too. It is that same mesh if there
    are none, or too many.
    """
    points, sizes = _short_features(given, fitted, cutters, probes)
    mesh = given
    while len(points) and (marked := _too_long(mesh, points, sizes)).any():
        finer = split_longest_edges(mesh, marked)[0]
        mesh = delaunay_near(finer, np.arange(len(mesh.points), len(finer.points)))
        if len(mesh.cells) > len(given.cells) + _MORE_CELLS[mesh.dim]:
            return given
    return mesh


def _short_features(
    given: MeshArrays, fitted: MeshArrays, cutters: Sequence[Cutter], probes: Sequence[FloatArray]
) -> tuple[FloatArray, FloatArray]:
    """Their corners, and the distance from each to the nearest facet across a cell."""
    sizes, lengths = _sizes_at_vertices(fitted)
    sizes = np.minimum(sizes, _distances(fitted, probes))
    corners = np.flatnonzero(_is_corner(fitted, cutters) & (lengths > _SHORT * sizes))
    points, sizes = fitted.points[corners], sizes[corners]
    if not len(corners):
        return points, sizes
    is_real = np.zeros(len(corners), dtype=bool)
    own_sizes, own_lengths = _sizes_at_vertices(given)
    own = _is_corner(given, ()) & ((own_lengths <= _SHORT * own_sizes) | (given.dim == 2))
    is_real[among(points, given.points[own])] = True
    # A cut runs on a little beyond its guard, and its end there is no corner of the data.
    boxes = points - sizes[:, None] / 2, points + sizes[:, None] / 2
    for cutter in cutters:
        is_real |= cutter.vertices_on_level_set(fitted)[corners] & cutter.matters(*boxes)
    return points[is_real], sizes[is_real]


def _distances(mesh: MeshArrays, probes: Sequence[FloatArray]) -> FloatArray:
    """From each vertex to the nearest of the points that is not on it."""
    nearest, noise = np.full(len(mesh.points), math.inf), _APART * np.abs(mesh.points).max()
    for probe in probes:
        distances = np.linalg.norm(mesh.points - probe, axis=1)
        nearest = np.where(distances > noise, np.minimum(nearest, distances), nearest)
    return nearest


def _sizes_at_vertices(mesh: MeshArrays) -> tuple[FloatArray, FloatArray]:
    """The least height of each vertex in its cells, and the greatest diameter of those."""
    corners = mesh.corners
    least, greatest = np.full(len(mesh.points), math.inf), np.zeros(len(mesh.points))
    np.minimum.at(least, mesh.cells, simplices.heights(corners))
    np.maximum.at(greatest, mesh.cells, simplices.diameters(corners)[:, None])
    return least, greatest


def _is_corner(mesh: MeshArrays, cutters: Sequence[Cutter]) -> BoolArray:
    """For each vertex, whether boundaries, their parts or interfaces end, meet or turn there."""
    constrained = ConstrainedFacets(mesh)
    rims: list[IntArray] = [constrained.sharp_edges(_CORNER_ANGLE)[0]]
    local = simplices.subsimplices(mesh.dim - 1, mesh.dim - 1)
    sides = constrained.vertices[:, local].reshape(-1, mesh.dim - 1)
    rims += [
        sides[c.vertices_on_level_set(mesh)[sides].all(axis=1)] for c in cutters if c.on_facets
    ]
    ends = simplices.number_rows(np.sort(np.concatenate(rims), axis=1))[0]
    counts = np.bincount(ends.ravel(), minlength=len(mesh.points))
    if mesh.dim == 2:
        return counts > 0
    spans = mesh.points[ends[:, 1]] - mesh.points[ends[:, 0]]
    spans /= np.linalg.norm(spans, axis=1, keepdims=True)
    turns = np.zeros_like(mesh.points)
    np.add.at(turns, ends, np.stack([spans, -spans], axis=1))
    return (counts > 2) | (np.linalg.norm(turns, axis=1) > _CORNER_ANGLE)


def _too_long(mesh: MeshArrays, points: FloatArray, sizes: FloatArray) -> BoolArray:
    """The cells that are longer than a feature, and than their distance from it."""
    corners = mesh.corners
    centres, diameters = corners.mean(axis=1), simplices.diameters(corners)
    marked = np.zeros(len(corners), dtype=bool)
    for point, size in zip(points, sizes, strict=True):
        reach = np.linalg.norm(centres - point, axis=1) / _REACH
        marked |= diameters > np.maximum(_FINAL_SIZE * size, reach)
    return marked & can_split(corners)
