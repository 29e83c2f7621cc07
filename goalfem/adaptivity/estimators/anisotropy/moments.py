"""Where in a cell a function is steep, from the moments of the density |grad u|^4.

A lower power would let a smooth background blur a thin layer. For exp(-y / w) the density's mean
depth is w / 4. For a front, its centre and its principal direction give a plane, and its spread
across that plane a width. All lengths are those of the straight cells.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from goalfem.adaptivity.estimators.anisotropy.features import Features
from goalfem.meshes.core import simplices
from goalfem.meshes.queries.facets import outward_normals
from goalfem.solvers.spaces.space import Space
from goalfem.typing import BoolArray, Element, FloatArray, IntArray

# Of a cell's height: the mean depth below which a layer lies at a facet. An even density has a
# third or a quarter, and a parabola that is flat at the far corner half of that.
_SHALLOW = 0.1
# The least share of the density's weight that each corner of that facet has, times their number.
# A singular vertex takes nearly all.
_EVEN = 0.4
# A front is straight enough if its normal holds this share of the gradient's square, if the planes
# at a cell's corners agree to this cosine, and if its spread is below this share of an even
# density's. Streamline diffusion smears a front over about 0.6 of that.
_ONE_DIRECTION, _ALIGNED, _NARROW = 0.85, 0.8, 0.7
# Within so many spreads of a wall, and parallel to this cosine, it is that wall's own layer.
_OFF_WALL, _PARALLEL = 4.0, 0.97


class Density(NamedTuple):
    """At the quadrature points of some cells."""

    masses: FloatArray
    volumes: FloatArray
    directions: FloatArray
    """Unit gradients: (cell, point, component, axis)."""
    weights: FloatArray
    """The barycentric coordinates in the macro cell."""


class Fronts(NamedTuple):
    """For each macro cell."""

    distances: FloatArray
    """Signed, as a quadratic form in its barycentric coordinates."""
    spreads: FloatArray
    """The standard deviation of the density across the front; inf if there is none."""


def density(features: Features, space: Space, values: FloatArray, cells: IntArray) -> Density:
    """That of the first field. It is collective."""
    field, corners = space.fields[0], space.domain.corners_of(cells)
    points, weights, slopes = _rule(field.element)
    spans, local = corners[:, 1:] - corners[:, :1], space.with_ghosts(values)[field.dofs[cells]]
    reference = np.einsum("dpn,cnk->cpkd", slopes, local, optimize=True)
    gradients = reference @ np.linalg.inv(spans).mT[:, None]
    squares = np.einsum("cpkx,cpkx->cp", gradients, gradients)
    volumes = weights * abs(simplices.determinants(spans))[:, None]
    directions = gradients / np.sqrt(squares + 1e-300)[..., None, None]
    return Density(
        squares**2 * volumes, volumes, directions, points @ features.macro.weights[cells]
    )


def wall_widths(features: Features, found: Density, cells: IntArray) -> FloatArray:
    """For each facet of each macro cell, the width of an exponential layer along it, or inf."""
    macro, dim = features.macro, features.macro.domain.dim
    sums = np.zeros((len(macro), dim + 1))
    np.add.at(sums, macro.parents[cells], np.einsum("cp,cpk->ck", found.masses, found.weights))
    means = sums / (sums.sum(axis=1, keepdims=True) + 1e-300)
    opposite = simplices.opposite_corners(dim)
    is_even = means[:, simplices.facet_corners(dim)].min(axis=2) > _EVEN / dim
    depths = (means * simplices.heights(macro.corners))[:, opposite]
    return np.where(is_even & (means[:, opposite] < _SHALLOW), 4 * depths, np.inf)


def fronts(features: Features, found: Density, cells: IntArray) -> Fronts:
    """From planes fitted to the density times each vertex's hat function. It is collective."""
    macro, vertices = features.macro, features.shared(1)
    parents = macro.parents[cells]

    def around(of_cells: FloatArray) -> FloatArray:
        sums = np.zeros((len(macro), *of_cells.shape[1:]))
        np.add.at(sums, parents, of_cells)
        return vertices.sum(sums)[vertices.of_cells]

    def hat_weighted(masses: FloatArray) -> FloatArray:
        weighted = masses[..., None] * found.weights
        return weighted / (around(weighted.sum(axis=1))[parents, None] + 1e-300)

    def mean_and_variance(masses: FloatArray) -> tuple[FloatArray, FloatArray]:
        means = around(np.sum(masses * offsets, axis=1))
        squares = np.sum(masses * (offsets - means[parents, None]) ** 2, axis=1)
        return means, around(squares) + 1e-300

    masses = hat_weighted(found.masses)
    outer = np.einsum("cpkx,cpky->cpxy", found.directions, found.directions)
    values, vectors = np.linalg.eigh(around(np.einsum("cpv,cpxy->cvxy", masses, outer)))
    normals = vectors[..., -1]
    # How far each corner of a cell lies beyond each vertex's plane through that vertex.
    beyond = np.einsum("cvkx,cvx->ckv", macro.corners[:, None] - macro.corners[:, :, None], normals)
    offsets = found.weights @ beyond[parents]
    centres, variances = mean_and_variance(masses)
    hat_centres, hat_variances = mean_and_variance(hat_weighted(found.volumes))
    # As for a product of two Gaussians, the hat function's own share is taken out.
    shares = np.minimum(variances / hat_variances, _NARROW**2)
    centres = (centres - shares * hat_centres) / (1 - shares)
    spreads = np.sqrt(variances / (1 - shares))

    cosines = np.einsum("cvx,cx->cv", normals, normals[:, 0])
    signs = np.sign(cosines)
    # A curved front's planes all lie on its inner side, by the mean of this over the density.
    curved = _quadratic(-centres * signs, beyond * signs[:, None])[parents]
    left = np.einsum("cpi,cij,cpj->cp", found.weights, curved, found.weights)
    centres += around(np.einsum("cpv,cp->cv", masses, left) * signs[parents])
    distances = -centres * signs
    is_narrow = variances < _NARROW**2 * hat_variances
    is_plane: BoolArray = (values[..., -1] > _ONE_DIRECTION) & (abs(cosines) > _ALIGNED) & is_narrow
    is_plane &= ~(_is_along_wall(features, normals) & (abs(centres) < _OFF_WALL * spreads))
    spread = np.take_along_axis(spreads, abs(distances).argmin(axis=1)[:, None], axis=1)[:, 0]
    is_crossed = (distances.min(axis=1) < spread) & (distances.max(axis=1) > -spread)
    spread[~(is_plane.all(axis=1) & is_crossed)] = np.inf
    return Fronts(_quadratic(distances, beyond * signs[:, None]), spread)


def _quadratic(values: FloatArray, rises: FloatArray) -> FloatArray:
    """From values at the corners, and the rises (cell, to, from) that the slopes there give."""
    return (values[:, :, None] + values[:, None]) / 2 + (rises + rises.mT) / 4


def _is_along_wall(features: Features, normals: FloatArray) -> BoolArray:
    """Whether a wall at each corner of each macro cell has about that normal."""
    macro, (cells, facets) = features.macro, np.nonzero(features.walls)
    corners = simplices.facet_corners(macro.domain.dim)[facets]
    own, cosines = outward_normals(macro.corners[cells], facets), np.zeros(normals.shape[:2])
    products = np.einsum("fvx,fx->fv", normals[cells[:, None], corners], own)
    np.maximum.at(cosines, (cells[:, None], corners), abs(products))
    return -features.least_at_corners(-cosines) > _PARALLEL


@cache
def _rule(element: Element) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Barycentric points, their weights, and the derivatives (direction, point, node) there."""
    dim = element.cell.topological_dimension
    points, weights = simplices.gauss_rule(dim, 2 * element.embedded_superdegree + 2)
    slopes = element.basix_element.tabulate(1, np.ascontiguousarray(points[:, 1:]))[1:, :, :, 0]
    return points, weights, slopes
