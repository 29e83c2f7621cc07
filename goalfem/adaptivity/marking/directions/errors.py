"""The goals' errors by direction. They are weighted so that a sum of 1 meets the tolerances."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from goalfem import parallel
from goalfem.adaptivity.estimators.anisotropy.evidence import Anisotropy
from goalfem.adaptivity.estimators.indicators import Indicators
from goalfem.meshes.core.layering import Towards
from goalfem.typing import BoolArray, FloatArray, IntArray

# A function is rough where its coefficients decay by no more than this. A layer that no cell
# resolves has 0.6, and a resolved one under 0.2.
ROUGH = 0.3
# Of a tolerance: so much of an error is not worth new cuts.
NEGLIGIBLE = 0.05
# Nor, for now, is this share of the whole. It may be what a larger layer spreads around it.
_MINOR = 0.01
# Errors down to this share of the last one that counts are taken along, lest a wall get holes.
_ALIKE = 0.03


def tolerated(tolerance: float, dim: int) -> float:
    """How much may stay hidden in the ends of long cells. An edge is dearer than a corner."""
    return NEGLIGIBLE * max(dim - 1, 1) * tolerance


@dataclass(frozen=True, eq=False)
class Errors:
    """All ranks use it together."""

    seen: Anisotropy
    indicators: Mapping[str, Indicators]
    weights: Mapping[str, float]
    """Those of the goals to refine for."""

    @cached_property
    def cells(self) -> FloatArray:
        """On the owned cells."""
        return np.sum([w * self.indicators[name].to_reduce for name, w in self.weights.items()], 0)

    @cached_property
    def across(self) -> FloatArray:
        """The part (each of `Towards`, owned cell) that one more cut reduces."""
        seen, macro = self.seen, self.seen.macro
        found = np.zeros((len(Towards), len(self.cells)))
        if (slabs := seen.slabs) is not None:
            for name, weight in self.weights.items():
                own = macro.sums(self.indicators[name].without_geometry)[macro.parents]
                found += weight * own * slabs.shares(seen.richer, seen.duals[name], seen.scales).T
        return found

    @cached_property
    def along(self) -> FloatArray:
        """The rest, on the macro cells."""
        return np.maximum(self.seen.macro.sums(self.cells - self.across.sum(axis=0)), 0)

    @cached_property
    def decays(self) -> FloatArray:
        """Those of u, and the slowest of the duals', at the vertices."""
        return np.array([self.indicators[name].decays for name in self.weights], float).max(axis=0)

    def is_rough(self, parts: IntArray) -> BoolArray:
        """Whether u or a dual is rough at all corners of these parts of each macro cell."""
        return (self.decays.max(axis=0) > ROUGH)[self.seen.macro.vertices[:, parts]].all(axis=2)

    @cached_property
    def negligible(self) -> float:
        return max(NEGLIGIBLE, _MINOR * parallel.total(self.seen.space.comm, self.cells))

    def matter(self, chosen: BoolArray) -> BoolArray:
        """Those of the chosen macro cells whose errors outside walls' slabs are not negligible."""
        slabs = self.seen.slabs
        outside = self.cells if slabs is None else self.cells * ~slabs.is_thin[:, Towards.WALLS]
        errors = self.seen.macro.sums(outside) * chosen
        return errors > _ALIKE * self.least_that_counts(errors, self.negligible)

    def least_that_counts(self, errors: FloatArray, negligible: float) -> float:
        """Just under the least of the largest errors, which leave only a `negligible` sum."""
        comm, flat = self.seen.space.comm, errors.ravel()
        excess = parallel.total(comm, flat) - negligible
        return parallel.threshold(comm, flat, flat, excess) * (1 - 1e-7) if excess > 0 else np.inf
