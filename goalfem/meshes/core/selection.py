"""Which cells or facets an integral or a condition covers."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl
from ufl import classes

from goalfem.errors import InputError
from goalfem.formulas.evaluate import PointEvaluator, PointValues, lowered
from goalfem.formulas.formula import Formula, as_condition
from goalfem.formulas.intervals import bounds
from goalfem.meshes.core.arrays import FILE_PRECISION
from goalfem.typing import BoolArray, Condition, Expr, FloatArray, IntArray

# Of the coordinates. OpenCASCADE leaves a plane side up to 5e-15 off its plane.
_KERNEL_PRECISION = 1e-13


@dataclass(frozen=True, eq=False)
class Selection:
    """The subdomain data of a measure.

    `entities` are as DOLFINx integrates over them, or None for all. Only points that meet the
    condition `weight` count. `chosen_by` is the condition that picked the entities.
    """

    entities: IntArray | None
    weight: Condition | None = None
    chosen_by: Condition | None = None

    @property
    def count(self) -> int:
        return 0 if self.entities is None else len(self.entities)

    @property
    def pairs(self) -> IntArray:
        """The facets of a boundary, as rows (owned cell, its facet)."""
        assert self.entities is not None
        return self.entities

    def ufl_id(self) -> int:
        return id(self)


def facets_satisfying(
    where: str | Formula | Callable,
    mesh: ufl.Mesh,
    centres: FloatArray,
    first_corners: FloatArray,
    extent: FloatArray,
    sizes: FloatArray | None = None,
) -> tuple[BoolArray, Condition | None]:
    """Which facets satisfy a condition, and the condition in UFL if it has such a form.

    An equation is tested on the corners of the first mesh's facet that each lies in. So
    x^2 + y^2 == 1 finds a polygon inscribed in the circle, and x == 0 catches no tiny facet
    next to that side. A function that UFL cannot trace is a DOLFINx marker, tested likewise.
    Single points count as facets with one corner, and need the `sizes` of their cells.
    """
    try:
        condition = as_condition(where, mesh)
    except Exception:
        if isinstance(where, str | Formula):
            raise
        return _marked(where, first_corners), None
    return _FacetEvaluator(centres, first_corners, extent, sizes).tensor(condition), condition


def name_of(where: str | Formula | Callable) -> str:
    """For messages."""
    return f'marker "{getattr(where, "__name__", where)}"' if callable(where) else f'"{where}"'


def padded(points: FloatArray) -> FloatArray:
    """Points as DOLFINx hands them to a function: three rows of coordinates."""
    rows = np.zeros((3, points[..., 0].size))
    rows[: points.shape[-1]] = points.reshape(-1, points.shape[-1]).T
    return rows


def _marked(marker: Callable[[FloatArray], BoolArray], corners: FloatArray) -> BoolArray:
    flags = np.asarray(marker(padded(corners)))
    if flags.dtype != bool or flags.size != corners[..., 0].size:
        raise InputError("where must give a UFL condition, or one truth value for each point.")
    return flags.reshape(corners.shape[:2]).all(axis=1)


class _FacetEvaluator(PointEvaluator):
    """Comparisons that allow for round-off in the coordinates."""

    def __init__(
        self,
        centres: FloatArray,
        first_corners: FloatArray,
        extent: FloatArray,
        sizes: FloatArray | None,
    ) -> None:
        super().__init__(centres)
        self._corners = first_corners
        self._noise = _KERNEL_PRECISION * (extent + np.abs(first_corners).max(axis=1))[:, None]
        size = (np.ptp(first_corners, axis=1).max(axis=1) if sizes is None else sizes)[
            :, None, None
        ]
        slack = FILE_PRECISION * (extent + np.abs(first_corners))
        self._slack = np.minimum(slack, 1e-3 * size) if first_corners.shape[2] > 1 else 1e-5 * slack

    def compute(
        self, node: Expr, component: tuple[int, ...], indices: dict[int, int]
    ) -> PointValues:
        if not isinstance(node, classes.BinaryCondition) or isinstance(
            node, classes.AndCondition | classes.OrCondition
        ):
            return super().compute(node, component, indices)
        gap = lowered(node.ufl_operands[0] - node.ufl_operands[1])
        if isinstance(node, classes.EQ | classes.NE):
            low, high = bounds(gap, self._corners - self._slack, self._corners + self._slack)
            return ((low <= 0) & (high >= 0)).all(axis=1) == isinstance(node, classes.EQ)
        slack = 4 * np.finfo(float).eps * np.abs(self.points)
        low, high = bounds(gap, self.points - slack, self.points + slack)
        low, high = np.where(self._vanishes(gap), 0, np.broadcast_arrays(low, high))
        return {"lt": high < 0, "le": low <= 0, "gt": low > 0, "ge": high >= 0}[
            node._ufl_handler_name_
        ]

    def _vanishes(self, gap: Expr) -> BoolArray:
        """All over each facet. So x > 0 fails on the side x = 0, whatever round-off that has."""
        samples = np.concatenate([self._corners, self.points[:, None]], axis=1)
        low, high = bounds(gap, samples - self._noise, samples + self._noise)
        if (found := ((low <= 0) & (high >= 0)).all(axis=1)).any():
            # A jump, as that of atan2, spans zero too. But its range does not grow with the box.
            lower, higher = bounds(gap, samples - 10 * self._noise, samples + 10 * self._noise)
            found &= (2 * (high - low) < higher - lower).all(axis=1)
        return found
