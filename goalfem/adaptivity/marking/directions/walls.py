"""Beginning layers along walls. The symbol gives a width where it can, and else u shows it."""

import numpy as np

from goalfem import parallel
from goalfem.adaptivity.marking.directions.draft import RATIO, Draft
from goalfem.adaptivity.marking.directions.errors import Errors
from goalfem.adaptivity.marking.directions.ridges import SHARP
from goalfem.meshes.core.layering import Towards, parts_of
from goalfem.typing import BoolArray

# A cell that is higher than so many times the degree times the width is cut, and a lower one
# bisected. The first cut lies at this share of that product, after Schwab and Suri (1996).
_THIN, _FIRST = 4.0, 0.5
# A layer is followed along its wall while the indicators keep this share of their largest. Those of
# a layer that no cell resolves scatter widely, and can show a ten-thousandth of its error.
_FOLLOWED = 1e-4
# In widths, by dimension. A tail beyond it gets further cuts, but those take a step.
_LAST = {2: 25.0, 3: 12.0}


def begin_walls(draft: Draft, errors: Errors, degree: int, demanded: BoolArray | None) -> None:
    """Where u or z is rough along a wall that matters; and at owned cells that are `demanded`."""
    seen, macro, domain = errors.seen, errors.seen.macro, errors.seen.space.domain
    corners, is_new = parts_of(domain.dim, Towards.WALLS), np.isinf(draft.widths[Towards.WALLS])
    chosen = is_new & errors.is_rough(corners)
    if demanded is None and not parallel.anywhere(domain.comm, chosen):
        return
    chosen &= errors.matter(chosen.any(axis=1))[:, None]
    chosen &= seen.varies_across(chosen)
    if demanded is not None:
        chosen |= is_new & (macro.sums(demanded * 1.0) > 0)[:, None]
    if not parallel.anywhere(domain.comm, chosen):
        return
    if not parallel.anywhere(domain.comm, chosen := chosen & seen.features.walls):
        return

    shown = seen.seen_widths(chosen.any(axis=1))
    # A narrow spot on a wall is steep in one cell alone.
    at_corners = (chosen & np.isfinite(shown)) @ np.eye(domain.dim + 1)[corners].sum(axis=1)
    is_long = seen.features.sum_at(1, at_corners)[:, corners] >= 2 * (domain.dim - 1)
    is_shown = chosen & np.isfinite(shown) & is_long.any(axis=2)
    if not seen.symbols.has_lower_terms() and not parallel.anywhere(domain.comm, is_shown):
        return

    thinnest, widest = seen.symbol_widths(is_new & seen.features.walls)
    is_thin = is_new & seen.features.walls & (_THIN * degree * thinnest < seen.heights)
    chosen = _followed(draft, errors, _strongest(errors, chosen & is_thin), is_thin)
    # A facet amid cut ones costs nothing more.
    widths = np.where(chosen, 0, draft.widths[Towards.WALLS])
    is_enclosed = np.isfinite(draft.at_corners(Towards.WALLS, widths))[:, corners].all(axis=2)
    is_admitted = is_thin & (chosen | is_enclosed)
    last = np.minimum(_LAST[domain.dim] * widest, seen.heights)
    draft.begin(Towards.WALLS, is_admitted, _FIRST * degree * thinnest, last)

    is_shown &= ~is_thin & (RATIO * shown < thinnest)
    draft.begin(Towards.WALLS, is_shown, shown / RATIO, seen.heights)


def _strongest(errors: Errors, chosen: BoolArray) -> BoolArray:
    """A free wall waits for the others, whose layers make all their cells rough.

    Its own layer is weaker by the width. Cuts along it would make a corner that needs rings.
    """
    held = chosen & ~errors.seen.free_walls()
    return held if parallel.anywhere(errors.seen.space.comm, held) else chosen


def _followed(draft: Draft, errors: Errors, chosen: BoolArray, is_thin: BoolArray) -> BoolArray:
    """The chosen facets, and those of the thin ones that go on from them up to a ridge."""
    features, domain = errors.seen.features, errors.seen.space.domain
    sums = features.macro.sums(errors.cells)[:, None]
    is_thin = is_thin & (sums > _FOLLOWED * parallel.largest(domain.comm, sums * chosen))
    is_smooth = draft.at_corners(Towards.RIDGES, -features.ridges) > -SHARP
    while True:
        is_reached = draft.at_corners(Towards.WALLS, np.where(chosen, 0.0, np.inf)) == 0
        is_next = (is_reached & is_smooth)[:, parts_of(domain.dim, Towards.WALLS)].any(axis=2)
        if not parallel.anywhere(domain.comm, is_next := is_next & is_thin & ~chosen):
            return chosen
        chosen = chosen | is_next
