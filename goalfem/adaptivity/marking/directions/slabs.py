"""Cutting slabs further. The first slab is cut cell by cell, and any other as a whole."""

import numpy as np

from goalfem.adaptivity.estimators.anisotropy.slabs import Slabs
from goalfem.adaptivity.marking.directions.draft import RATIO, Draft, power
from goalfem.adaptivity.marking.directions.errors import NEGLIGIBLE, ROUGH, Errors
from goalfem.meshes.core.layering import Towards, parts_of
from goalfem.typing import BoolArray, FloatArray

# A first slab in which u is rough hides a thinner layer.
# It gets a cut more for each of these decays.
_DEEPER = (ROUGH, 0.5)


class SlabMarking:
    """All ranks use it together."""

    def __init__(self, draft: Draft, errors: Errors, slabs: Slabs) -> None:
        self._draft, self._errors, self._slabs = draft, errors, slabs
        self._macro, self._domain = slabs.macro, slabs.macro.domain
        self._is_first = [self._in_first_slab(towards) for towards in Towards]

    def cut_tails(self) -> None:
        """Go on beyond the last slab, where that may hide too much."""
        for name in self._errors.weights:
            allowed = NEGLIGIBLE * self._errors.indicators[name].tolerance / len(Towards)
            for towards in Towards:
                powers = power(self._slabs.levels[towards])
                sums = self._sums(towards, self._errors.seen.hidden[name].tails[:, towards])
                self._draft.add(towards, np.floor(powers[sums[: len(powers)] > allowed]) + 1)

    def evened(self, across: FloatArray) -> FloatArray:
        """The errors (each of `Towards`, owned cell), as means over cells that are cut together."""
        slabs, macro, rows = self._slabs, self._macro, []
        for towards, own, is_first in zip(Towards, across, self._is_first, strict=True):
            is_later = slabs.is_thin[:, towards] & ~is_first
            later = self._sums(towards, own * is_later) / self._sums(towards, is_later * 1.0).clip(
                1
            )
            first = macro.sums(own * is_first) / macro.sums(is_first * 1.0).clip(1)
            rows.append(
                is_later * later[slabs.numbers[:, towards]] + is_first * first[macro.parents]
            )
        return np.array(rows)

    def cut_further(self, halvings: FloatArray) -> None:
        """So often for each of `Towards` and each owned cell."""
        for towards, own, is_first in zip(Towards, halvings, self._is_first, strict=True):
            if len(self._slabs.levels[towards]):
                self._divide(towards, own * ~is_first)
                self._deepen(towards, own * is_first)

    def _divide(self, towards: Towards, halvings: FloatArray) -> None:
        powers = power(self._slabs.levels[towards])
        bounds = np.concatenate([powers[:1] - 1, powers, powers[-1] + [2, 3]])
        marked = np.zeros(len(bounds) - 1)
        np.maximum.at(marked, self._slabs.numbers[:, towards], halvings)
        for slab, times in enumerate(np.ceil(np.max(self._domain.comm.allgather(marked), axis=0))):
            powers = np.linspace(bounds[slab], bounds[slab + 1], 2 ** int(times) + 1)
            self._draft.add(towards, powers[1:-1])

    def _deepen(self, towards: Towards, halvings: FloatArray) -> None:
        domain, widths = self._domain, self._draft.widths[towards]
        decays = self._errors.decays[0][domain.vertices[: domain.owned]].min(axis=1)
        steps = np.ceil(halvings / np.log2(RATIO)) + np.searchsorted(_DEEPER, decays)
        first = np.where(halvings > 0, self._slabs.far[:, towards] * RATIO**-steps, np.inf)
        at_corners = self._errors.seen.features.least_at_corners(
            -self._macro.largest(-first)[:, None]
        )
        first = at_corners[:, parts_of(domain.dim, towards)].max(axis=2)
        self._draft.begin(
            towards, np.isfinite(widths) & (first < widths / RATIO**0.5), first, widths
        )

    def _in_first_slab(self, towards: Towards) -> BoolArray:
        widths = self._draft.at_corners(towards, self._draft.old.widths[towards])
        widest = np.where(np.isfinite(widths), widths, 0).max(axis=1)[self._macro.parents]
        return self._slabs.is_thin[:, towards] & (self._slabs.near[:, towards] < 0.999 * widest)

    def _sums(self, towards: Towards, values: FloatArray) -> FloatArray:
        """Over each slab."""
        numbers, count = self._slabs.numbers[:, towards], len(self._slabs.levels[towards]) + 2
        return self._domain.comm.allreduce(np.bincount(numbers, values, count))
