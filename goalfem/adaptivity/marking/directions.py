"""MARK for thin cells: where to begin layers, and which slabs to cut further.

Each cell's error is split into a part along its slab and a part across it. The first is reduced
by bisecting the macro cell, and the second by one more cut. All cuts lie at powers of one ratio,
or at geometric means of those, so that layers of different widths share them.
"""

from collections.abc import Mapping

from functools import cached_property

import numpy as np

from goalfem import parallel
from goalfem.adaptivity.estimators.anisotropy.evidence import Anisotropy
from goalfem.adaptivity.estimators.anisotropy.hidden import felt_ratio
from goalfem.adaptivity.estimators.indicators import Indicators
from goalfem.meshes.core.layering import Cuts, Towards, parts_of
from goalfem.meshes.refinement.refine import among
from goalfem.typing import BoolArray, FloatArray

_RATIO = 3.0
_FINEST_STEP = 2.0**-8
_FIRST_WIDTHS = 0.5
_LAST_WIDTHS = {2: 25.0, 3: 12.0}
_THIN_WALL = 4.0
_ROUGH = 0.3
_VERY_ROUGH = 0.5
_NEGLIGIBLE = 0.05
_SHARE_OF_WHOLE = 0.01
_THINNEST = 1e-12
_SETTLED = 2.0
_SHARP = 0.01
_RIDGE_SHARE = 2.0
_FIRST_RINGS = 3
_FIRST_SPREADS, _LAST_SPREADS = 1.0, 12.0


class Directions:
    """Builds the next level's `cuts`. Errors are weighted so that a sum of 1 meets the goals.

    All ranks use it together.
    """

    def __init__(
        self,
        seen: Anisotropy,
        degree: int,
        indicators: Mapping[str, Indicators],
        weights: Mapping[str, float],
    ) -> None:
        self._seen, self._degree, self._weights = seen, degree, weights
        self._macro, self._domain = seen.macro, seen.space.domain
        self._indicators = {name: indicators[name] for name in weights}
        self._old = cuts = self._macro.cuts
        self._widths, self._front = [each.copy() for each in cuts.widths], cuts.front.copy()
        self._powers = [set(_power(each).tolist()) for each in cuts.levels]
        self.has_begun = False
        self._rows = [np.empty((0, self._domain.dim + 1))]
        self._is_singular = np.zeros(len(self._macro), dtype=bool)
        self._is_begun = np.zeros(len(self._macro), dtype=bool)

    def cuts(self) -> Cuts | None:
        """With a row for each owned cell; or None if there are none."""
        if not any(self._powers):
            return None
        levels = tuple(_RATIO ** np.array(sorted(each)) for each in self._powers)
        cuts = Cuts(levels, tuple(self._widths), self._front)
        return cuts.mapped(lambda rows: rows[self._macro.parents])

    def begins_at(self, cells: BoolArray) -> bool:
        """Whether a new layer runs through any of these owned cells."""
        return parallel.anywhere(self._domain.comm, cells & self._is_begun[self._macro.parents])

    def share_begun(self, errors: FloatArray) -> float:
        """The share of the errors that lies in new layers."""
        comm, begun = self._domain.comm, errors[self._is_begun[self._macro.parents]]
        return parallel.total(comm, begun) / (parallel.total(comm, errors) or 1.0)

    def begin_walls(self, errors: FloatArray, demanded: BoolArray | None = None) -> None:
        """Where a thin layer matters, or lies at cells that are `demanded` whatever their error."""
        seen, macro, comm, dim = self._seen, self._macro, self._domain.comm, self._domain.dim
        corners = parts_of(dim, Towards.WALLS)
        is_new = np.isinf(self._widths[Towards.WALLS])
        is_rough = (self._decays.max(axis=0) > _ROUGH)[macro.vertices[:, corners]].all(axis=2)
        chosen = is_new & is_rough & self._matters(errors, (is_new & is_rough).any(axis=1))[:, None]
        if demanded is not None:
            chosen |= is_new & (macro.sums(demanded * 1.0) > 0)[:, None]
        if not parallel.anywhere(comm, chosen):
            return
        if not parallel.anywhere(comm, chosen := chosen & seen.features.walls):
            return
        thinnest = seen.symbol_widths(macro.diameters)
        is_admitted = chosen & (_THIN_WALL * self._degree * thinnest < seen.heights)
        shown = seen.seen_widths((chosen & ~is_admitted).any(axis=1))
        is_shown = chosen & ~is_admitted & np.isfinite(shown) & ~(shown < _RATIO * thinnest)
        is_shown |= chosen & ~is_admitted & np.isfinite(shown) & np.isinf(thinnest)
        widest = seen.symbol_widths(float(self._domain.extent.max()))
        first = np.where(is_admitted, _FIRST_WIDTHS * self._degree * thinnest, shown / _RATIO)
        last = np.where(is_admitted, _LAST_WIDTHS[dim] * widest, seen.heights)
        self._begin(Towards.WALLS, is_admitted | is_shown, first, np.minimum(last, seen.heights))

    def follow_fronts(self, errors: FloatArray) -> None:
        """Find the fronts that matter, and place those anew that are known."""
        macro, widths = self._macro, self._widths[Towards.FRONTS]
        is_rough = self._decays[0][macro.vertices].mean(axis=1) > _ROUGH
        is_known = np.isfinite(widths[:, 0])
        chosen = is_known | (is_rough & self._matters(errors, is_rough))
        if not parallel.anywhere(self._domain.comm, chosen):
            return
        if self._powers[Towards.FRONTS]:  # a front may have moved into the next cell
            chosen |= self._around(is_known[:, None], Towards.FRONTS)
        found = self._seen.fronts(chosen)
        is_found, spreads = np.isfinite(found.spreads), found.spreads[:, None]
        if self._powers[Towards.WALLS]:  # what is left of a wall's layer may look like a front
            is_free = ~self._around(np.isfinite(self._widths[Towards.WALLS]), Towards.WALLS)
            is_found &= self._around((is_found & is_free)[:, None], Towards.FRONTS)
        first = _FIRST_SPREADS * spreads
        shifts = abs(abs(found.distances) - abs(self._front))
        nearest = abs(found.distances).argmin(axis=1)[:, None]
        is_settled = (np.take_along_axis(shifts, nearest, axis=1) < 2 * spreads)[:, 0]
        is_settled &= is_found & is_known & (first[:, 0] > widths[:, 0] / _SETTLED)
        self._front[is_found] = found.distances[is_found]
        counts = [parallel.total(self._domain.comm, each * 1.0) for each in (is_settled, is_known)]
        is_kept = is_known & (counts[0] > counts[1] / 2) | is_settled
        widths[~is_kept] = np.inf
        if not counts[0]:
            self._powers[Towards.FRONTS].clear()
        last = np.minimum(_LAST_SPREADS * spreads, macro.diameters[:, None])
        self._begin(Towards.FRONTS, (is_found & ~is_settled)[:, None], first, last)

    def ring_ridges(self) -> None:
        """Grade towards the ridges at which thin cells are rough, or are too long."""
        slabs, macro, domain = self._seen.slabs, self._macro, self._domain
        if slabs is None:
            return
        features, errors = self._seen.features, self._errors
        corners, ridges = parts_of(domain.dim, Towards.RIDGES), features.shared(domain.dim - 1)
        cells, _, parts = macro.pairs(Towards.RIDGES)

        def at_ridges(values: FloatArray) -> FloatArray:
            return ridges.sum(np.broadcast_to(values, features.ridges.shape))[ridges.of_cells]

        along, whole = (at_ridges(macro.sums(each)[:, None]) for each in (errors[0], errors.sum(0)))
        is_thin = (
            at_ridges(macro.sums(slabs.is_thin[:, Towards.FRONTS :].any(axis=1) * 1.0)[:, None]) > 0
        )
        is_settled = (
            at_ridges(
                np.isinf(self._old.widths[Towards.WALLS]).sum(axis=1, keepdims=True)
                - np.isinf(self._widths[Towards.WALLS]).sum(axis=1, keepdims=True) * 1.0
            )
            == 0
        )
        chosen = (
            (features.ridges > _SHARP) & is_thin & is_settled & (whole > _RIDGE_SHARE * self._unit)
        )
        is_rough = (self._decays.max(axis=0) > _ROUGH)[macro.vertices[:, corners]].all(axis=2)
        widths = self._widths[Towards.RIDGES]
        sizes = np.minimum(macro.diameters[:, None] / 2, widths)
        self._is_singular |= (chosen & is_rough).any(axis=1)
        chosen &= is_rough | (np.isinf(widths) & (along > whole / 2))
        self._ring(chosen, sizes / _RATIO**_FIRST_RINGS, sizes)

    def _ring(self, chosen: BoolArray, first: FloatArray, last: FloatArray) -> None:
        """Where a front ends, it must follow ever shorter cells, so the macro mesh is graded."""
        macro = self._macro
        if self._domain.dim == 2 and self._powers[Towards.FRONTS]:
            at_front = self._at_corners(self._widths[Towards.FRONTS], Towards.FRONTS) < np.inf
            halvings = np.ceil(np.log2(macro.diameters[:, None] / np.maximum(first, 1e-300)))
            self._rows.append(
                np.column_stack([macro.corners[chosen & at_front], halvings[chosen & at_front]])
            )
            chosen = chosen & ~at_front
        is_new = chosen & np.isinf(self._widths[Towards.RIDGES])
        self._begin(Towards.RIDGES, chosen, first, last)
        self._begin(Towards.RIDGES, is_new, last, macro.diameters[:, None] / 4, 2)

    def rows(self) -> FloatArray:
        return np.unique(
            np.concatenate(self._domain.comm.allgather(np.concatenate(self._rows))), axis=0
        )

    def graded(self, rows: FloatArray) -> FloatArray:
        """Of the rows (singular vertex, halvings), those that are for the macro mesh.

        A whole line of singular vertices gets cuts instead.
        """
        macro, domain = self._macro, self._domain
        if not len(rows):
            return rows
        depths, is_used = np.zeros(len(domain.points)), np.zeros(len(domain.points), dtype=bool)
        is_used[macro.vertices] = True
        places = [among(domain.points, row[None, :-1]) for row in rows]
        for row, own in zip(rows, places, strict=True):
            depths[own] = np.maximum(depths[own], row[-1])
        if self._seen.slabs is not None:  # an error across a layer stays as its cells get shorter
            excess = macro.sums(self._errors[0] - self._errors[1 + Towards.FRONTS :].sum(axis=0))
            vertices = self._seen.features.shared(1)
            excess = vertices.sum(np.repeat(excess[:, None], domain.dim + 1, axis=1))
            is_across = (
                excess
                + 2
                * vertices.sum(
                    np.repeat(macro.sums(self._errors[1])[:, None], domain.dim + 1, axis=1)
                )
                < 0
            )
            is_used[vertices.vertices[is_across]], depths[vertices.vertices[is_across]] = False, 0
        for towards in (Towards.WALLS, Towards.RIDGES)[
            : 1 + (domain.dim == 3 or any(self._powers))
        ]:
            corners, old = parts_of(domain.dim, towards), self._old.widths[towards]
            halvings = depths[macro.vertices[:, corners]].min(axis=2)
            if not parallel.anywhere(domain.comm, halvings):
                continue
            features = self._seen.features
            chosen = (halvings > 0) & (
                features.walls if towards == Towards.WALLS else features.ridges > 0
            )
            sizes = macro.diameters[:, None] / 2
            # The tracker counts halvings by volume.
            halvings *= np.where(np.isinf(old), 1, domain.dim / (domain.dim + 1 - corners.shape[1]))
            first = np.minimum(old, sizes) * 2 ** -np.maximum(halvings, np.log2(_RATIO))
            self._begin(towards, chosen, first, np.minimum(old, sizes))
            is_cut = self._at_corners(np.where(chosen, 0.0, np.inf), towards) == 0
            is_used[macro.vertices[is_cut]], depths[macro.vertices[is_cut]] = False, 0
        is_kept = domain.comm.allreduce(np.array([is_used[own].any() for own in places], int))
        return rows[is_kept > 0]

    def expose_hidden(self) -> None:
        """Cut on into the tails that matter, and give rows that grade towards such corners."""
        macro, domain, slabs = self._macro, self._domain, self._seen.slabs
        rows, aspect = self._rows, felt_ratio(self._degree + 1) / 2
        for name, each in self._seen.hidden.items():
            assert slabs is not None
            if name not in self._weights:
                continue
            tolerance = self._indicators[name].tolerance
            for towards in Towards:
                powers = _power(slabs.levels[towards])
                sums = self._by_slab(towards, each.tails[:, towards])[: len(powers)]
                for power in powers[sums > _NEGLIGIBLE * tolerance / len(Towards)]:
                    self._powers[towards].add(np.floor(power) + 1)
            for towards, corners in each.corners.items():
                chosen = _beyond_negligible(domain, corners.errors / tolerance / (domain.dim - 1))
                wanted = aspect * corners.widths
                if towards == Towards.WALLS:
                    last = np.minimum(
                        _LAST_WIDTHS[domain.dim] * corners.widths, macro.diameters[:, None] / 2
                    )
                    self._ring(chosen, wanted, last)
                else:
                    halvings = np.ceil(np.log2(corners.lengths[chosen] / wanted[chosen]))
                    rows.append(np.column_stack([macro.corners[chosen], halvings]))

    def split(self, graded: FloatArray, is_hopeful: bool) -> FloatArray:
        """The errors (direction, owned cell): along the slabs, and then across each of `Towards`.

        Cells that are refined together have equal ones. There is none where the `graded` vertices
        or new layers will take it.
        """
        macro, slabs = self._macro, self._seen.slabs
        errors = self._errors * ~(self._is_singular & is_hopeful)[macro.parents]
        is_graded = np.zeros(len(self._domain.points), dtype=bool)
        is_graded[among(self._domain.points, graded)] = True
        is_taken = self._is_begun & is_hopeful | is_graded[macro.vertices].any(axis=1)
        errors[0] = (np.maximum(macro.sums(errors[0]), 0) * ~is_taken / macro.sizes)[macro.parents]
        for towards in Towards if slabs is not None else ():
            assert slabs is not None
            own, is_first = errors[1 + towards], self._is_first(towards)
            is_later = slabs.is_thin[:, towards] & ~is_first
            counts = np.maximum(self._by_slab(towards, is_later * 1.0), 1)
            of_slabs = (self._by_slab(towards, own * is_later) / counts)[slabs.numbers[:, towards]]
            of_first = macro.sums(own * is_first) / np.maximum(macro.sums(is_first * 1.0), 1)
            own[:] = is_later * of_slabs + is_first * of_first[macro.parents]
        return errors

    def cut_further(self, halvings: FloatArray) -> None:
        """From those (each of `Towards`, owned cell) across the slabs."""
        macro, slabs, comm = self._macro, self._seen.slabs, self._domain.comm
        if slabs is None:
            return
        roughness = self._decays.max(axis=0)[self._domain.vertices[: self._domain.owned]].min(
            axis=1
        )
        for towards, own in zip(Towards, halvings, strict=True):
            powers, is_first = _power(slabs.levels[towards]), self._is_first(towards)
            if not len(powers):
                continue
            marked = np.zeros(len(powers) + 2)
            np.maximum.at(marked, slabs.numbers[:, towards], own * ~is_first)
            bounds = [powers[0] - 1, *powers, powers[-1] + 2, powers[-1] + 3]
            for slab, times in enumerate(np.ceil(np.max(comm.allgather(marked), axis=0))):
                inner = np.linspace(*bounds[slab : slab + 2], 2 ** int(times) + 1)[1:-1]
                self._powers[towards].update(_rounded(inner).tolist())
            steps = (
                np.ceil(own / np.log2(_RATIO)) + (roughness > _ROUGH) + (roughness > _VERY_ROUGH)
            )
            first = slabs.far[:, towards] * _RATIO**-steps
            first = -macro.largest(np.where(is_first & (own > 0), -first, -np.inf))
            size = self._domain.dim + 1
            first = self._seen.features.least_at_corners(np.repeat(first[:, None], size, axis=1))
            self._narrow(towards, first[:, parts_of(size - 1, towards)].max(axis=2))

    def _begin(
        self,
        towards: Towards,
        chosen: BoolArray,
        first: FloatArray,
        last: FloatArray,
        stride: int = 1,
    ) -> None:
        """Cut the chosen parts at `first`, and on up to `last`."""
        if not parallel.anywhere(self._domain.comm, chosen):
            return
        low = np.rint(_power(np.maximum(first[chosen], _THINNEST * self._domain.reach)))
        high = np.maximum(np.rint(_power(np.broadcast_to(last, chosen.shape)[chosen])), low)
        spans = set(zip(low.tolist(), high.tolist(), strict=True))
        for start, end in set().union(*self._domain.comm.allgather(spans)):
            powers = np.arange(start, end + 1)
            self._powers[towards].update(powers[powers % stride == 0].tolist())
        widths, before = self._widths[towards], self._widths[towards].copy()
        widths[chosen] = np.minimum(widths[chosen], _RATIO**low)
        self._is_begun |= self._around(np.isinf(before) & chosen, towards)
        self.has_begun = True

    def _narrow(self, towards: Towards, first: FloatArray) -> None:
        """Begin nearer to the parts that are cut, if `first` is."""
        widths = self._widths[towards]
        self._begin(towards, np.isfinite(widths) & (first < widths / _RATIO**0.5), first, widths)

    def _around(self, chosen: BoolArray, towards: Towards) -> BoolArray:
        """The macro cells that touch the chosen parts."""
        return (self._at_corners(np.where(chosen, 0.0, np.inf), towards) == 0).any(axis=1)

    def _at_corners(self, values: FloatArray, towards: Towards) -> FloatArray:
        """For each corner of each macro cell, the least value of a part at that vertex."""
        dim = self._domain.dim
        holds = (np.arange(dim + 1)[:, None, None] == parts_of(dim, towards)).any(axis=2)
        own = np.where(holds, values[:, None], np.inf).min(axis=2, initial=np.inf)
        return self._seen.features.least_at_corners(own)

    def _is_first(self, towards: Towards) -> BoolArray:
        """Which owned cells lie in the first slab."""
        slabs = self._seen.slabs
        assert slabs is not None
        widths = self._at_corners(self._old.widths[towards], towards)
        least = np.where(np.isfinite(widths), widths, 0).max(axis=1)[self._macro.parents]
        return slabs.is_thin[:, towards] & (slabs.near[:, towards] < least * (1 - _FINEST_STEP))

    def _by_slab(self, towards: Towards, values: FloatArray) -> FloatArray:
        slabs = self._seen.slabs
        assert slabs is not None
        count = len(slabs.levels[towards]) + 2
        return self._domain.comm.allreduce(np.bincount(slabs.numbers[:, towards], values, count))

    def _matters(self, errors: FloatArray, chosen: BoolArray) -> BoolArray:
        unit = max(_SHARE_OF_WHOLE / _NEGLIGIBLE * parallel.total(self._domain.comm, errors), 1)
        return _beyond_negligible(self._domain, self._macro.sums(errors) * chosen / unit)

    @cached_property
    def _unit(self) -> float:
        return max(_SHARE_OF_WHOLE * parallel.total(self._domain.comm, self._errors), _NEGLIGIBLE)

    @cached_property
    def _errors(self) -> FloatArray:
        """Along the slabs, and then across each of `Towards`. Only macro cells' sums are right."""
        macro, slabs, seen = self._macro, self._seen.slabs, self._seen
        errors = np.zeros((1 if slabs is None else 1 + len(Towards), self._domain.owned))
        for name, weight in self._weights.items():
            own = weight * self._indicators[name].to_reduce
            errors[0] += own
            if slabs is not None:
                shares = slabs.shares(seen.richer, seen.duals[name], seen.scales)
                across = macro.sums(own)[macro.parents] * shares.T
                errors[1:] += across
                errors[0] -= across.sum(axis=0)
        return errors

    @property
    def _decays(self) -> FloatArray:
        """Those of u, and the slowest of the duals', at the vertices."""
        return np.max([each.decays for each in self._indicators.values()], axis=0)


def _beyond_negligible(domain, errors: FloatArray) -> BoolArray:
    """All but the smallest ones, whose sum is negligible."""
    excess = parallel.total(domain.comm, errors) - _NEGLIGIBLE
    if not excess > 0:
        return np.zeros(errors.shape, dtype=bool)
    flat = errors.ravel()
    return (errors >= parallel.threshold(domain.comm, flat, flat, excess) * (1 - 1e-7)) & (
        errors > 0
    )


def _power(distances: FloatArray) -> FloatArray:
    return _rounded(np.log(distances) / np.log(_RATIO))


def _rounded(powers: FloatArray) -> FloatArray:
    return np.rint(powers / _FINEST_STEP) * _FINEST_STEP
