"""Coordinates along and across a layer.

Over one cell, a curved wall leaves its tangent by many times the width of the layer. So the wall is
unrolled, with a strip on each facet. Cuts follow a front only roughly: it gets one straight strip.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import chebyshev

from goalfem.meshes.core import simplices
from goalfem.output.layers import polygons
from goalfem.output.layers.choice import Spot
from goalfem.output.layers.sampling import Sampler
from goalfem.typing import FloatArray

_LEAST_COSINE = 0.7  # a wall that has turned further has come to a corner
_MOST_STRIPS = 12  # on each side of the spot; more could not be told apart in the picture
_SHORTEST = 1e-3  # of the spot's facet: a shorter strip is less than a pixel, and is skipped
_SPARE_DEGREES = 6  # beyond the cells' own, since normals and lengths are no polynomials


@dataclass(frozen=True)
class Strip:
    """What lies over a straight segment, in the plane of the picture."""

    ends: FloatArray
    across: FloatArray
    """The unit vector in that plane."""
    shape: FloatArray
    """Chebyshev coefficients of the true segment: (mode, its position or its unit normal, axis)."""
    start: float = 0.0
    """The true length along the layer, from the spot to the first end."""

    @property
    def length(self) -> float:
        return float(np.linalg.norm(self.ends[1] - self.ends[0]))

    def straight(self, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The share of the segment that straight points lie over, and their height."""
        spans = points - self.ends[0]
        return spans @ (self.ends[1] - self.ends[0]) / self.length**2, spans @ self.across

    def arc(self, shares: FloatArray | float) -> FloatArray:
        """The true length along the layer, from the spot to these shares of the segment."""
        nodes = chebyshev.chebpts1(len(self.shape))
        tangents = chebyshev.chebval(nodes, chebyshev.chebder(self.shape[:, 0]))
        speed = chebyshev.chebfit(nodes, np.linalg.norm(tangents, axis=0), len(nodes) - 1)
        return self.start + chebyshev.chebval(2 * shares - 1, chebyshev.chebint(speed, lbnd=-1))

    def true(self, points: FloatArray, positions: FloatArray) -> FloatArray:
        """The true lengths along and across, for straight points that truly lie at `positions`."""
        shares = self.straight(points)[0]
        foot, normal, tangent = (
            np.moveaxis(chebyshev.chebval(2 * shares - 1, modes), 0, -1)
            for modes in (self.shape[:, 0], self.shape[:, 1], chebyshev.chebder(self.shape[:, 0]))
        )
        tangent /= np.linalg.norm(tangent, axis=-1, keepdims=True)
        along, across = (((positions - foot) * each).sum(axis=-1) for each in (tangent, normal))
        return np.stack([self.arc(shares) + along, across], axis=-1)


def strips_around(sampler: Sampler, spot: Spot, half_width: float) -> list[Strip]:
    """Those within that length of the spot. Its own is the first. It is collective."""
    found = []
    if spot.label:
        gathered = sampler.domain.comm.allgather(_on_facets(sampler, spot, half_width))
        found = [strip for each in gathered for strip in each]
        found.sort(key=lambda strip: _gap(strip.ends, spot.point))
    if not found or _gap(found[0].ends, spot.point) > _SHORTEST * spot.length:
        step = half_width * spot.frame[0]
        shape = np.array([[spot.position, spot.normal], [spot.bending @ step, 0 * step]])
        return [_from_spot(Strip(spot.point + np.array([-step, step]), spot.frame[1], shape), spot)]
    own = _from_spot(found.pop(0), spot)
    strips = [own]
    for end in (0, 1):
        last = own
        for _ in range(_MOST_STRIPS):
            gaps = [np.linalg.norm(each.ends[1 - end] - last.ends[end]) for each in found]
            reached = float(last.arc(end))
            if (
                abs(reached) >= half_width
                or min(gaps, default=np.inf) > 4 * _SHORTEST * spot.length
            ):
                break
            last = found.pop(int(np.argmin(gaps)))
            last = replace(last, start=reached - float(last.arc(1 - end)))
            strips.append(last)
    return strips


def _from_spot(strip: Strip, spot: Spot) -> Strip:
    return replace(strip, start=-float(strip.arc(strip.straight(spot.point)[0])))


def _gap(ends: FloatArray, point: FloatArray) -> float:
    """The distance of a point from a segment."""
    span = ends[1] - ends[0]
    share = np.clip((point - ends[0]) @ span / (span @ span), 0, 1)
    return float(np.linalg.norm(ends[0] + share * span - point))


def _on_facets(sampler: Sampler, spot: Spot, half_width: float) -> list[Strip]:
    """A strip for each of this rank's nearest labelled facets that face as the spot's does."""
    domain, dim = sampler.domain, sampler.domain.dim
    cells, facets = domain.labelled_facets.T
    corners = (domain.corners_of(cells) - spot.point) @ spot.frame.T
    weights = simplices.facet_weights(dim)[facets]
    in_frame = weights @ corners
    normals = simplices.normals(in_frame)
    inside = corners[np.arange(len(cells)), simplices.opposite_corners(dim)[facets]]
    inwards = np.sign(((inside - in_frame[:, 0]) * normals).sum(axis=1))
    # The two banks of a slit lie in one place, and face apart.
    signs = inwards if domain.parts.facet_is_outer[spot.label] else np.sign(normals[:, 1])
    normals *= signs[:, None]
    is_near = (in_frame.min(axis=1) <= half_width) & (in_frame.max(axis=1) >= -half_width)
    is_wanted = is_near.all(axis=1) & (normals[:, 1] > _LEAST_COSINE)
    if dim == 3:
        is_wanted &= polygons.crosses(in_frame[..., 2])

    segments = []
    for row in np.flatnonzero(is_wanted):
        ends = weights[row] if dim == 2 else polygons.section(weights[row], corners[row, :, 2])
        ends = ends[np.argsort(ends @ corners[row, :, 0])]
        if np.ptp(ends @ corners[row, :, 0]) > _SHORTEST * spot.length:
            segments.append((_gap(ends @ corners[row], np.zeros(dim)), row, ends))
    segments.sort(key=lambda each: each[0])
    return [
        _on_facet(sampler, spot, cells[row], ends, normals[row] @ spot.frame)
        for _, row, ends in segments[: 4 * _MOST_STRIPS]
    ]


def _on_facet(
    sampler: Sampler, spot: Spot, cell: int, ends: FloatArray, normal: FloatArray
) -> Strip:
    domain, cells = sampler.domain, np.array([cell])
    degree = domain.order + _SPARE_DEGREES if domain.is_curved else 1
    nodes = chebyshev.chebpts2(degree + 1)
    weights = np.column_stack([1 - nodes, 1 + nodes]) / 2 @ ends
    normals = normal @ np.linalg.inv(sampler.bending(cell, weights))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    samples = np.hstack([sampler.positions(cells, weights)[0], normals])
    shape = chebyshev.chebfit(nodes, samples, degree).reshape(degree + 1, 2, domain.dim)
    across = normal @ spot.frame[:2].T @ spot.frame[:2]
    return Strip(ends @ domain.corners_of(cells)[0], across / np.linalg.norm(across), shape)
