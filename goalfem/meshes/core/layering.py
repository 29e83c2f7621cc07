"""Anisotropic meshes, as a shape-regular macro mesh whose cells are cut into thin slabs.

The cuts follow level sets of the distance from walls, interior fronts, corners and edges.
That gives the geometric boundary layer meshes of Banjai, Melenk and Schwab (2020). Only the macro
mesh is ever bisected. It is cut anew each time, so that no thin cell's shape degrades.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cache

import numpy as np

from goalfem.meshes.core import simplices
from goalfem.typing import BoolArray, FloatArray, IntArray

# A vertex up to so many times as far as a cut takes its place, which spares a slab of no use.
_REACH_OF_A_CUT = 2.0


class Towards(IntEnum):
    """What cells are graded towards, in the order in which they are cut."""

    RIDGES = 0
    """Corners in 2D, and edges in 3D."""
    FRONTS = 1
    WALLS = 2


@cache
def parts_of(dim: int, towards: Towards) -> IntArray:
    """The corners of each part of a cell that can be one of these. A front runs through it."""
    if towards == Towards.RIDGES:
        return simplices.subsimplices(dim, dim - 1)
    return simplices.facet_corners(dim) if towards == Towards.WALLS else np.arange(dim + 1)[None]


def lies_in(weights: FloatArray, parts: IntArray) -> BoolArray:
    """Flags (cell, its part, the parent's part), from its barycentric corners in the parent."""
    bits = 1 << np.arange(weights.shape[2])
    spanned = np.bitwise_or.reduce(((weights != 0) @ bits)[:, parts], axis=2)
    return (spanned[:, :, None] & ~bits[parts].sum(axis=1)) == 0


def nearest_cut(levels: FloatArray, distances: FloatArray) -> IntArray:
    """The number of the cut that each vertex stands for: from 0 for none, to one past the last."""
    between = np.sqrt(levels * np.append(levels[1:], np.inf))
    bounds = np.append(levels[:1] / _REACH_OF_A_CUT, np.minimum(between, _REACH_OF_A_CUT * levels))
    return np.searchsorted(bounds, distances)


@dataclass(frozen=True, eq=False)
class Cuts:
    """Where macro cells are to be cut. The tuples have an entry for each of `Towards`."""

    levels: tuple[FloatArray, ...]
    """The rising distances of the cuts, the same on all ranks."""
    widths: tuple[FloatArray, ...]
    """The distance (cell, part) of the first cut from each of the `parts_of` a cell, or inf."""
    front: FloatArray
    """The signed distance from a front, as a quadratic form in each cell's barycentric coordinates.
    Each cell chooses the sign."""

    @staticmethod
    def none(cells: int, dim: int) -> "Cuts":
        return Cuts(
            tuple(np.empty(0) for _ in Towards),
            tuple(np.full((cells, len(parts_of(dim, each))), np.inf) for each in Towards),
            np.ones((cells, dim + 1, dim + 1)),
        )

    def mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> "Cuts":
        return Cuts(self.levels, tuple(map(change, self.widths)), change(self.front))

    def on_children(self, parents: IntArray, weights: FloatArray) -> "Cuts":
        """For the children of macro cells, which have these barycentric corners in them."""
        dim, widths = weights.shape[1] - 1, []
        for towards, own in zip(Towards, self.widths, strict=True):
            inside = lies_in(weights, parts_of(dim, towards))
            widths.append(np.where(inside, own[parents, None], np.inf).min(axis=2, initial=np.inf))
        return Cuts(self.levels, tuple(widths), weights @ self.front[parents] @ weights.mT)


@dataclass(frozen=True, eq=False)
class Layering:
    """What each cell knows of its macro cell. All cells of one macro cell are on one rank."""

    corners: FloatArray
    """Those of the macro cell: (cell, corner, axis)."""
    weights: FloatArray
    """The cell's own corners in it: (cell, corner, barycentric coordinate)."""
    distances: FloatArray
    """Those (cell, corner, each of `Towards`) by which it was cut."""
    cuts: Cuts
    """The macro cell's."""

    def mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> "Layering":
        corners, weights, distances = map(change, (self.corners, self.weights, self.distances))
        return Layering(corners, weights, distances, self.cuts.mapped(change))

    def on_children(self, parents: IntArray, weights: FloatArray) -> "Layering":
        """For children that have these barycentric corners in their parents."""
        own = self.mapped(lambda rows: rows[parents])
        return replace(own, weights=weights @ own.weights, distances=weights @ own.distances)

    def macro_cells(self, count: int | None = None) -> IntArray:
        """A number for the macro cell of each of the first so many cells."""
        corners = self.corners[:count]
        return simplices.number_rows(corners.reshape(-1, math.prod(corners.shape[1:])))[1]

    def rows(self) -> dict[str, FloatArray]:
        """The arrays that have a row for each cell, by the names that checkpoints store."""
        widths = {f"widths_{each.name.lower()}": self.cuts.widths[each] for each in Towards}
        own = {"corners": self.corners, "weights": self.weights, "distances": self.distances}
        return {**own, **widths, "front": self.cuts.front}

    @staticmethod
    def of_rows(rows: Mapping[str, FloatArray], levels: tuple[FloatArray, ...]) -> "Layering":
        widths = tuple(rows[f"widths_{each.name.lower()}"] for each in Towards)
        cuts = Cuts(levels, widths, rows["front"])
        return Layering(rows["corners"], rows["weights"], rows["distances"], cuts)

    @staticmethod
    def joined(pieces: "list[Layering]") -> "Layering":
        each = [piece.rows() for piece in pieces]
        rows = {name: np.concatenate([own[name] for own in each]) for name in each[0]}
        return Layering.of_rows(rows, pieces[0].cuts.levels)
