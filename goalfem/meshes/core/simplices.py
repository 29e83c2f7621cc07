"""Geometry of straight simplices, given as arrays of corners (simplex, corner, axis)."""

import math
from functools import cache
from itertools import combinations

import basix.ufl
import numpy as np

from goalfem.dolfinx_api.elements import keeping_its_cell
from goalfem.typing import Element, FloatArray, IntArray

CELL_NAMES = {1: "interval", 2: "triangle", 3: "tetrahedron"}


def cell_type(dim: int) -> basix.CellType:
    return basix.CellType[CELL_NAMES[dim]]


@cache
def element(family: str, dim: int, degree: int, shape: tuple[int, ...] = ()) -> Element:
    made = basix.ufl.element(family, CELL_NAMES[dim], degree, shape=shape or None)
    return keeping_its_cell(made)


@cache
def orthonormal_element(dim: int, degree: int) -> Element:
    """A discontinuous one, whose basis is orthonormal on the reference cell."""
    variant = basix.LagrangeVariant.legendre
    return basix.ufl.element("DG", CELL_NAMES[dim], degree, lagrange_variant=variant)


@cache
def facet_corners(dim: int) -> IntArray:
    """The corners of each facet of a cell, as DOLFINx numbers them."""
    return np.array(basix.topology(cell_type(dim))[dim - 1])


def facet_weights(dim: int) -> FloatArray:
    """The same corners in barycentric coordinates: (facet, its corner, the cell's corner)."""
    return np.eye(dim + 1)[facet_corners(dim)]


@cache
def opposite_corners(dim: int) -> IntArray:
    """For each facet, the corner that is not on it."""
    return dim * (dim + 1) // 2 - facet_corners(dim).sum(axis=1)


@cache
def subsimplices(dim: int, corners: int) -> IntArray:
    """All edges (2 corners) or triangles (3) of a cell."""
    return np.array(list(combinations(range(dim + 1), corners)), dtype=int).reshape(-1, corners)


def to_barycentric(reference: FloatArray) -> FloatArray:
    """Barycentric coordinates of reference points, exactly zero on the facets."""
    weights = np.concatenate([1 - reference.sum(axis=-1, keepdims=True), reference], axis=-1)
    return np.where(np.abs(weights) < 1e-13, 0.0, weights)


@cache
def gauss_rule(dim: int, degree: int) -> tuple[FloatArray, FloatArray]:
    """Barycentric points, and weights that add up to the size of the reference simplex."""
    if dim == 0:
        return np.ones((1, 1)), np.ones(1)
    points, weights = basix.make_quadrature(cell_type(dim), degree)
    return to_barycentric(np.asarray(points)), np.asarray(weights)


def middle(dim: int) -> FloatArray:
    """The centroid, as the only one of some barycentric points."""
    return np.full((1, dim + 1), 1 / (dim + 1))


def interior_samples(dim: int, degree: int) -> FloatArray:
    """Barycentric coordinates of well spread points inside a simplex."""
    return gauss_rule(dim, degree)[0]


def determinants(spans: FloatArray) -> FloatArray:
    """Determinants of many matrices of size 1 to 3, far quicker than LAPACK's."""
    if spans.shape[-1] == 1:
        return spans[..., 0, 0]
    if spans.shape[-1] == 2:
        return spans[..., 0, 0] * spans[..., 1, 1] - spans[..., 0, 1] * spans[..., 1, 0]
    return np.einsum("...i,...i", spans[..., 0, :], np.cross(spans[..., 1, :], spans[..., 2, :]))


def signed_volumes(corners: FloatArray) -> FloatArray:
    return determinants(corners[:, 1:] - corners[:, :1]) / math.factorial(corners.shape[2])


def edge_lengths(corners: FloatArray) -> FloatArray:
    """Lengths in the order of `subsimplices`."""
    first, second = subsimplices(corners.shape[1] - 1, 2).T
    spans = corners[:, first] - corners[:, second]
    return np.sqrt(np.einsum("ijk,ijk->ij", spans, spans))


def diameters(corners: FloatArray) -> FloatArray:
    return edge_lengths(corners).max(axis=1, initial=0.0)


def heights(corners: FloatArray) -> FloatArray:
    """The distance of each corner from the line or plane of the opposite facet."""
    dim = corners.shape[2]
    facets = corners[:, facet_corners(dim)[np.argsort(opposite_corners(dim))]]
    across = normals(facets.reshape(-1, dim, dim)).reshape(corners.shape)
    return np.abs(np.einsum("ckx,ckx->ck", corners - facets[:, :, 0], across))


def aspect_ratios(corners: FloatArray) -> FloatArray:
    """The longest edge over the least height."""
    return diameters(corners) / heights(corners).min(axis=1)


def first_angles(corners: FloatArray) -> FloatArray:
    """The angle at the first corner of each triangle or tetrahedron, as a share of a whole one."""
    spans = corners[:, 1:] - corners[:, :1]
    spans /= np.linalg.norm(spans, axis=2, keepdims=True)
    cosines = np.triu(spans @ spans.swapaxes(1, 2), 1).sum(axis=(1, 2))
    # In 3D this is the tangent of half of the solid angle, of which a whole one has 4 pi.
    return np.arctan2(abs(determinants(spans)), cosines + (spans.shape[1] == 3)) / (2 * np.pi)


def barycentric(corners: FloatArray, points: FloatArray) -> FloatArray:
    """Barycentric coordinates of points (simplex, point, axis), each in its own simplex."""
    spans = corners[:, 1:] - corners[:, :1]
    dim = spans.shape[1]
    if dim == 1:
        adjugate = np.ones_like(spans)
    elif dim == 2:
        adjugate = spans[:, ::-1, ::-1].transpose(0, 2, 1) * np.array([[1, -1], [-1, 1]])
    else:
        adjugate = np.cross(spans[:, [1, 2, 0]], spans[:, [2, 0, 1]]).transpose(0, 2, 1)
    reference = (points - corners[:, :1]) @ (adjugate / determinants(spans)[:, None, None])
    return np.concatenate([1 - reference.sum(axis=2, keepdims=True), reference], axis=2)


def normals(facets: FloatArray) -> FloatArray:
    """Unit normals of facets, of either orientation."""
    spans = facets[:, 1:] - facets[:, :1]
    if facets.shape[2] == 1:
        return np.ones((len(facets), 1))
    if facets.shape[2] == 2:
        across = spans[:, 0, ::-1] * np.array([1, -1])
    else:
        across = np.cross(spans[:, 0], spans[:, 1])
    return across / np.linalg.norm(across, axis=1, keepdims=True)


def number_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of an array, and which of them each row is."""
    order = np.lexsort(rows.T[::-1])
    ordered = rows[order]
    is_new = np.ones(len(rows), dtype=bool)
    is_new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    numbers = np.empty(len(rows), dtype=np.int64)
    numbers[order] = np.cumsum(is_new) - 1
    return ordered[is_new], numbers


def number_entities(cells: IntArray, local: IntArray) -> tuple[IntArray, IntArray]:
    """The distinct entities with these local corners, and each cell's numbers for them."""
    entities, numbers = number_rows(np.sort(cells[:, local], axis=2).reshape(-1, local.shape[1]))
    return entities, numbers.reshape(len(cells), len(local))


def find_rows(table: IntArray, rows: IntArray) -> IntArray:
    """Where each set of vertices stands in `table`, in any order; -1 where it does not."""
    distinct, numbers = number_rows(np.sort(np.concatenate([table, rows]), axis=1))
    places = np.full(len(distinct), -1)
    places[numbers[: len(table)]] = np.arange(len(table))
    return places[numbers[len(table) :]]
