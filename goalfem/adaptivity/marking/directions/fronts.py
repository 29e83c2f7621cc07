"""Following interior fronts.

Cells that cross a front smear it, but about its true place. Cuts along that place smear it less,
and so show it better. Each step gains a factor of 3 to 10, until the front has its own width.
"""

import numpy as np

from goalfem import parallel
from goalfem.adaptivity.marking.directions.draft import RATIO, Draft
from goalfem.adaptivity.marking.directions.errors import Errors
from goalfem.meshes.core.layering import Towards
from goalfem.typing import BoolArray, FloatArray

# The last cut, in spreads. The first lies within one spread, which for erf(y) is 0.35.
_LAST = 12.0
# A front has settled in a cell once it narrows by a smaller factor, and moves by fewer spreads;
# and as a whole, once it has in this share of its cells.
_NARROWER, _SHIFT, _MOSTLY = 1.4, 2.0, 0.6
# A front may sag by so many spreads in a cell. Its sag is itself a part of the spread.
_SAG, _MOST_HALVINGS = 0.5, 2
# A new one must run on through so many cells to each side, which a singular point does not.
_REACH = 2
# A smeared front has ripples for so many cells, which stay below this share of its height.
_RIPPLES, _RIPPLE_HEIGHT = 2, 0.25


def follow_fronts(draft: Draft, errors: Errors) -> FloatArray:
    """Find the fronts that matter, and place anew those that are known.

    Gives the halvings of the macro cells in which a straight cut would leave its front.
    """
    macro, comm = errors.seen.macro, errors.seen.space.comm
    widths = draft.widths[Towards.FRONTS]
    is_known = np.isfinite(widths[:, 0])
    if not parallel.anywhere(comm, is_known | errors.seen.admits_fronts):
        return np.zeros(len(macro))
    # It may have moved into the next cell.
    chosen = _grown(draft, is_known | errors.matter(errors.seen.admits_fronts))
    forms, spreads = errors.seen.fronts(chosen)
    is_found = _connected(draft, errors, np.isfinite(spreads) & _is_high(errors), is_known)

    distances, before = (np.einsum("cii->ci", each) for each in (forms, draft.front))
    nearest = abs(distances).argmin(axis=1)[:, None]
    shifts = np.take_along_axis(abs(abs(distances) - abs(before)), nearest, axis=1)[:, 0]
    is_narrower = is_known & (RATIO * widths[:, 0] > _NARROWER * spreads)
    is_settled = is_found & is_known & ~is_narrower & (shifts < _SHIFT * spreads)
    settled, known = (parallel.total(comm, each * 1.0) for each in (is_settled, is_known))
    is_new = is_found & ~is_settled
    is_smeared = is_new & (is_narrower | (settled <= _MOSTLY * known))
    if settled <= _MOSTLY * known:  # what was found before may have been noise
        widths[~is_settled] = np.inf
    if not settled:
        draft.powers[Towards.FRONTS].clear()
    draft.front[is_found], elsewhere = forms[is_found], draft.is_begun.copy()
    first, last = spreads[:, None] / RATIO**0.5, np.minimum(_LAST * spreads, macro.diameters)
    draft.begin(Towards.FRONTS, is_new[:, None], first, last[:, None])
    # It is kept unrounded, for the next step to see how far the front has narrowed.
    widths[is_new] = np.minimum(widths[is_new], spreads[is_new, None] / RATIO)
    for _ in range(_RIPPLES):
        is_smeared = _grown(draft, is_smeared)
    draft.is_begun = elsewhere | is_smeared

    sags = abs(2 * forms - distances[:, :, None] - distances[:, None]).max(axis=(1, 2)) / 4
    halvings = np.log2(np.maximum(sags / (_SAG * spreads), 1)) / 2 * errors.matter(is_found)
    return np.minimum(np.ceil(halvings * macro.domain.dim) / macro.domain.dim, _MOST_HALVINGS)


def _is_high(errors: Errors) -> BoolArray:
    """The cells at all of whose corners u varies about as much as anywhere near."""
    features = errors.seen.features
    own = near = -features.least_at_corners(-errors.seen.ranges[:, None])
    for _ in range(_RIPPLES):
        near = -features.least_at_corners(-near.max(axis=1, keepdims=True))
    return own.min(axis=1) > _RIPPLE_HEIGHT * near.max(axis=1)


def _connected(draft: Draft, errors: Errors, is_found: BoolArray, is_known: BoolArray) -> BoolArray:
    """Those near a long chain of them. A wall's tail may look like one, and starts none."""
    features, core = errors.seen.features, is_found
    if not parallel.anywhere(features.macro.domain.comm, is_found):
        return is_found
    for _ in range(_REACH):
        sides = features.sum_at(features.macro.domain.dim, core[:, None] * 1.0)
        core = core & (np.sum(sides == 2, axis=1) >= 2)
    is_free = ~draft.around(Towards.WALLS, np.isfinite(draft.widths[Towards.WALLS]))
    core = is_found & (core & is_free | is_known)
    for _ in range(_REACH):
        core = is_found & _grown(draft, core)
    return core


def _grown(draft: Draft, chosen: BoolArray) -> BoolArray:
    return draft.around(Towards.FRONTS, chosen[:, None])
