"""What the painter needs for the two pictures of a layer: a window on it, and a profile."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from goalfem import parallel
from goalfem.meshes.domain import Domain
from goalfem.output.layers import polygons
from goalfem.output.layers.choice import Spot, chosen_spot
from goalfem.output.layers.sampling import Sampler
from goalfem.output.layers.strips import Strip, strips_around
from goalfem.output.painter.jobs import Layer
from goalfem.typing import BoolArray, FloatArray, IntArray

_HALF_WIDTH = 1.5  # times the spot's facet, so that its neighbours are seen too
_MOST_CELLS = 1500  # in the window; the lines of more would hide the colours
_ENOUGH_TRIANGLES, _STEPS = 60_000, (3, 24)  # smooth colours that are drawn in about a second
_SPARE_HEIGHT = 1.5  # curving squeezes some cells, which should still fill the picture
_POINTS_IN_CELL = 33  # of the profile: smooth at any degree
# The layer has ended where the slope has made this share of its changes: for exp(-d), at d = 4.6.
_OF_THE_BENDING = 0.99
_MARGIN = 1.5  # times that distance, to show the field settling


@dataclass(frozen=True)
class Zoom:
    """`arrays` hold this rank's rows. Lengths in them are true ones, along and across the layer.

    The window has `layer_points`, `layer_values`, `layer_triangles`, the `layer_lines` of the mesh,
    and the values `layer_under_lines`. `profile_distances` are (cell, point), and `profile_K` is
    the Kth field at those points.
    """

    layer: Layer
    arrays: dict[str, np.ndarray]


def zoom(domain: Domain, fields: Mapping[str, fem.Function], dual: str = "z") -> Zoom | None:
    """Of the first field, with the others in the profile. None if no cell is thin. Collective."""
    if domain.data.layering is None or domain.dim == 1:
        return None
    sampler = Sampler(domain, fields)
    leading = [name for name in fields if name in (next(iter(fields)), dual)]
    if (spot := chosen_spot(sampler, domain.data.layering, leading)) is None:
        return None
    is_outer = bool(spot.label and domain.parts.facet_is_outer[spot.label])
    depth = _depth(sampler, spot, leading, is_outer)
    half_width = max(_HALF_WIDTH * spot.length, depth)
    strips = strips_around(sampler, spot, half_width)
    low, spare = 0.0 if is_outer else -depth, _SPARE_HEIGHT if domain.is_curved else 1.0
    window = _Window(domain, spot, spare * low, spare * depth)
    while window.count(strips, half_width) > _MOST_CELLS and half_width > depth:
        half_width /= 2

    cells, weights = _Window(domain, spot, low, depth).ray()
    arrays = {"profile_distances": _placed(sampler, strips[0], cells, weights)[..., 1]}
    for place, name in enumerate(fields):
        arrays[f"profile_{place}"] = sampler.values(name, cells, weights)
    layer: Layer = {
        "kind": "wall" if is_outer else "interface" if spot.label else "front",
        "position": spot.position.tolist(),
        "along": (spot.bending @ spot.frame[0]).tolist(),
        "normal": spot.normal.tolist(),
        "fields": list(fields),
    }
    return Zoom(layer, arrays | _picture(sampler, leading[0], window, strips, half_width))


class _Window:
    """The owned cells in the plane of the picture, between two straight heights over the layer."""

    def __init__(self, domain: Domain, spot: Spot, low: float, high: float) -> None:
        self._domain, self._spot, self._low, self._high = domain, spot, low, high
        self._cells = np.arange(domain.owned)
        if domain.dim == 3:
            heights = (domain.points - spot.point) @ spot.frame[2]
            self._cells = np.flatnonzero(polygons.crosses(heights[domain.vertices[self._cells]]))
        self._corners = domain.corners_of(self._cells)

    def ray(self) -> tuple[IntArray, FloatArray]:
        """The cells on the normal through the spot, and rising points (cell, point, corner)."""
        along, across = np.moveaxis(
            (self._corners - self._spot.point) @ self._spot.frame[:2].T, 2, 0
        )
        cells, ends = [], []
        for row in np.flatnonzero(polygons.crosses(along) & self._is_within(across)).tolist():
            chord = polygons.chord(self._clipped(row, across[row]), along[row])
            if len(chord) == 2 and np.ptp(chord @ across[row]) > self._noise:
                cells.append(self._cells[row])
                ends.append(chord[np.argsort(chord @ across[row])])
        steps = np.linspace([1, 0], [0, 1], _POINTS_IN_CELL)
        return np.array(cells, dtype=int), steps @ np.reshape(ends, (-1, 2, self._domain.dim + 1))

    def count(self, strips: list[Strip], half_width: float) -> float:
        """How many cells of all ranks are near these strips."""
        rows = sum(len(self._near(strip, half_width)[0]) for strip in strips)
        return parallel.total(self._domain.comm, rows)

    def pieces(self, strip: Strip, half_width: float) -> Iterator[tuple[int, FloatArray]]:
        """Each cell over the strip, with its polygon there."""
        rows, bounds = self._near(strip, half_width)
        for row in rows:
            shares, across = strip.straight(self._corners[row])
            polygon = polygons.between(self._clipped(row, across), shares, *bounds)
            if len(polygon) > 2:
                yield self._cells[row], polygon

    @property
    def _noise(self) -> float:
        """The round-off in a height."""
        return 16 * np.finfo(float).eps * self._domain.reach

    def _near(self, strip: Strip, half_width: float) -> tuple[IntArray, FloatArray]:
        first, last = strip.arc(np.array([0.0, 1.0]))
        bounds = np.clip((np.array([-half_width, half_width]) - first) / (last - first), 0, 1)
        shares, across = strip.straight(self._corners)
        is_over = (shares.max(axis=1) > bounds[0]) & (shares.min(axis=1) < bounds[1])
        return np.flatnonzero(is_over & self._is_within(across) & (bounds[0] < bounds[1])), bounds

    def _is_within(self, across: FloatArray) -> BoolArray:
        return (across.max(axis=1) > self._low + self._noise) & (across.min(axis=1) < self._high)

    def _clipped(self, row: int, across: FloatArray) -> FloatArray:
        polygon: FloatArray = np.eye(self._domain.dim + 1)
        if self._domain.dim == 3:
            heights = (self._corners[row] - self._spot.point) @ self._spot.frame[2]
            polygon = polygons.section(polygon, heights)
        return polygons.between(polygon, across, self._low - self._noise, self._high)


def _depth(sampler: Sampler, spot: Spot, names: list[str], is_outer: bool) -> float:
    """How far from the spot the first of these fields that has a layer there goes on bending."""
    domain, far = sampler.domain, 2 * spot.reach
    cells, weights = _Window(domain, spot, 0.0 if is_outer else -far, far).ray()
    heights = (weights @ domain.corners_of(cells) - spot.point) @ spot.frame[1]
    heights = np.concatenate(domain.comm.allgather(heights))
    order = np.argsort(heights[:, 0])
    heights = heights[order]
    # Half the way to where the ray first leaves the domain keeps clear of that wall's layer.
    gaps = np.flatnonzero(heights[1:, 0] - heights[:-1, -1] > 1e-6 * far)
    starts, ends = heights[np.append(0, gaps + 1), 0], heights[np.append(gaps, -1), -1]
    own = np.abs(np.clip(0, starts, ends)).argmin()
    reach = (ends[own] if is_outer else max(-starts[own], ends[own])) / 2
    distances = np.abs(heights[:, 1:-1]).ravel()
    rising = np.argsort(distances)[: np.count_nonzero(distances <= reach)]
    for name in names:
        values = np.concatenate(domain.comm.allgather(sampler.values(name, cells, weights)))[order]
        steps = (heights[:, 1] - heights[:, 0])[:, None]
        # Round-off in a thin cell would pass for bending.
        noise = 1e-12 * np.abs(values).max()
        bends = np.maximum(np.linalg.norm(np.diff(values, 2, axis=1), axis=2) - noise, 0) / steps
        sums = np.cumsum(bends.ravel()[rising])
        if len(sums) and sums[-1] > 0:
            depth = _MARGIN * distances[rising][np.searchsorted(sums, _OF_THE_BENDING * sums[-1])]
            if depth < reach:
                return float(depth)
    return float(reach)


def _picture(
    sampler: Sampler, name: str, window: _Window, strips: list[Strip], half_width: float
) -> dict[str, np.ndarray]:
    comm, size = sampler.domain.comm, sampler.domain.dim + 1
    pieces = [list(window.pieces(strip, half_width)) for strip in strips]
    count = parallel.total(comm, sum(len(polygon) - 2 for each in pieces for _, polygon in each))
    steps = int(np.clip(math.sqrt(_ENOUGH_TRIANGLES / max(count, 1)), *_STEPS))
    nodes, triangles = polygons.lattice(steps)
    in_line = np.linspace([1, 0], [0, 1], steps + 1)
    points, values, lines, under = [], [], [], []
    for strip, own in zip(strips, pieces, strict=True):
        cells, corners = _joined([(cell, polygons.fan(each)) for cell, each in own], (3, size))
        points.append(_placed(sampler, strip, cells, nodes @ corners))
        values.append(sampler.values(name, cells, nodes @ corners))
        cells, ends = _joined([(cell, polygons.on_facets(each)) for cell, each in own], (2, size))
        lines.append(_placed(sampler, strip, cells, in_line @ ends))
        under.append(sampler.values(name, cells, in_line @ ends))
    here, sampled = sum(map(len, points)), np.concatenate(values)
    firsts = len(nodes) * (parallel.count_before(comm, here) + np.arange(here))
    return {
        "layer_points": np.concatenate(points).reshape(-1, 2),
        "layer_values": sampled.reshape(-1, sampled.shape[2]),
        "layer_triangles": (firsts[:, None, None] + triangles).reshape(-1, 3),
        "layer_lines": np.concatenate(lines),
        "layer_under_lines": np.concatenate(under),
    }


def _joined(
    parts: list[tuple[int, FloatArray]], shape: tuple[int, int]
) -> tuple[IntArray, FloatArray]:
    """From cells that have several rows each, the cell of each row, and all the rows."""
    cells = np.array([cell for cell, rows in parts for _ in rows], dtype=int)
    return cells, np.concatenate([np.empty((0, *shape)), *(rows for _, rows in parts)])


def _placed(sampler: Sampler, strip: Strip, cells: IntArray, weights: FloatArray) -> FloatArray:
    return strip.true(weights @ sampler.domain.corners_of(cells), sampler.positions(cells, weights))
