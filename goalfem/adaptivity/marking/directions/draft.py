"""The next level's cuts, while they are being planned.

All lie at powers of one ratio, or at geometric means of those. So layers of different widths share
them.
"""

import numpy as np

from goalfem import parallel
from goalfem.adaptivity.estimators.anisotropy.features import Features
from goalfem.meshes.core.layering import Cuts, Towards, parts_of
from goalfem.typing import BoolArray, FloatArray

# Of the distances of two cuts. Three slabs then take exp(-y) from 0.2 to 1e-6, and a degree more
# gains a factor of 15 on them.
RATIO = 3.0
# Powers are multiples of it, so that equal ones compare as equal.
_FINEST_STEP = 2.0**-12
# Of the largest coordinate. A cell that is cut both ways can be a hundred times thinner still.
_THINNEST = 1e-12


class Draft:
    """Arrays run over the macro cells. All ranks use it together."""

    def __init__(self, features: Features) -> None:
        self._features, self._macro = features, features.macro
        self._comm, self._dim = self._macro.domain.comm, self._macro.domain.dim
        self.old = self._macro.cuts
        self.widths, self.front = [each.copy() for each in self.old.widths], self.old.front.copy()
        self.powers = [set(power(each).tolist()) for each in self.old.levels]
        """Those of the cuts, the same on all ranks."""
        self.is_begun = np.zeros(len(self._macro), dtype=bool)
        """Which cells a new layer runs through."""
        self.has_begun = False
        self._rows = [np.empty((0, self._dim + 1))]

    @property
    def begins_walls(self) -> bool:
        before, now = self.old.widths[Towards.WALLS], self.widths[Towards.WALLS]
        return parallel.anywhere(self._comm, np.isinf(before) & np.isfinite(now))

    def cuts(self) -> Cuts | None:
        """With a row for each owned cell; or None if there are none."""
        if not any(self.powers) and self._macro.domain.data.layering is None:
            return None
        levels = tuple(RATIO ** np.array(sorted(each)) for each in self.powers)
        cuts = Cuts(levels, tuple(self.widths), self.front)
        return cuts.mapped(lambda rows: rows[self._macro.parents])

    def gradings(self) -> FloatArray:
        """The rows (vertex, halvings) from `grade`, of all ranks."""
        rows = np.concatenate(self._comm.allgather(np.concatenate(self._rows)))
        return np.unique(rows, axis=0)

    def grade(self, chosen: BoolArray, sizes: FloatArray) -> None:
        """Bisect the macro cells at the chosen corners, down to these sizes."""
        cells = np.nonzero(chosen)[0]
        halvings = np.ceil(np.log2(self._macro.diameters[cells] / sizes[chosen]))
        self._rows.append(np.column_stack([self._macro.corners[chosen], halvings]))

    def begin(
        self,
        towards: Towards,
        chosen: BoolArray,
        first: FloatArray,
        last: FloatArray,
        step: int = 1,
    ) -> None:
        """Cut along the chosen parts at about `first`, and at each `step`th power up to `last`."""
        if not parallel.anywhere(self._comm, chosen):
            return
        first, last = (np.broadcast_to(each, chosen.shape)[chosen] for each in (first, last))
        thinnest = _THINNEST * self._macro.domain.reach
        low, high = (np.rint(power(np.maximum(each, thinnest))) for each in (first, last))
        spans = set(zip(low.tolist(), np.maximum(low, high).tolist(), strict=True))
        for start, end in set().union(*self._comm.allgather(spans)):
            powers = np.arange(start, end + 1)
            self.powers[towards].update(powers[powers % step == 0].tolist())
        widths = self.widths[towards]
        self.is_begun |= self.around(towards, chosen & np.isinf(widths))
        widths[chosen], self.has_begun = np.minimum(widths[chosen], RATIO**low), True

    def add(self, towards: Towards, powers: FloatArray) -> None:
        """Cut at these powers too, which all ranks give."""
        self.powers[towards].update(_rounded(powers).tolist())

    def around(self, towards: Towards, chosen: BoolArray) -> BoolArray:
        """The macro cells that touch the chosen parts."""
        return (self.at_corners(towards, np.where(chosen, 0.0, np.inf)) == 0).any(axis=1)

    def at_corners(self, towards: Towards, values: FloatArray) -> FloatArray:
        """For each corner of each macro cell, the least value of any part at that vertex."""
        holds = (np.arange(self._dim + 1)[:, None, None] == parts_of(self._dim, towards)).any(
            axis=2
        )
        own = np.where(holds, values[:, None], np.inf).min(axis=2)
        return self._features.least_at_corners(own)


def power(distances: FloatArray) -> FloatArray:
    return _rounded(np.log(distances) / np.log(RATIO))


def _rounded(powers: FloatArray) -> FloatArray:
    return np.rint(powers / _FINEST_STEP) * _FINEST_STEP
