"""Following interior fronts.

Cells that cross a front smear it, but about its true place. Cuts along that place smear it less,
and so show it better. Each step gains a factor of 3 to 10, until the front has its own width.
"""

import numpy as np

from goalfem import parallel
from goalfem.adaptivity.marking.directions.draft import Draft
from goalfem.adaptivity.marking.directions.errors import ROUGH, Errors
from goalfem.meshes.core.layering import Towards
from goalfem.typing import BoolArray, FloatArray

# The last cut, in spreads. The first lies at one spread, which for erf(y) is 0.35.
_LAST = 12.0
# A front has settled once it moves by fewer spreads, and narrows by a smaller factor.
_SETTLED = 2.0
# A front may sag by so many spreads in a cell. Its sag is itself a part of the spread.
_SAG, _MOST_HALVINGS = 0.5, 2
# A new one must run on through so many cells to each side, which a singular point does not.
_REACH = 2


def follow_fronts(draft: Draft, errors: Errors) -> FloatArray:
    """Find the fronts that matter, and place anew those that are known.

    Gives the halvings of the macro cells in which a straight cut would leave its front.
    """
    macro, comm = errors.seen.macro, errors.seen.space.comm
    widths = draft.widths[Towards.FRONTS]
    is_known = np.isfinite(widths[:, 0])
    is_rough = errors.decays[0][macro.vertices].mean(axis=1) > ROUGH
    if not parallel.anywhere(comm, is_known | is_rough):
        return np.zeros(len(macro))
    if not parallel.anywhere(comm, chosen := is_known | errors.matter(is_rough)):
        return np.zeros(len(macro))
    if draft.powers[Towards.FRONTS]:  # it may have moved into the next cell
        chosen |= _grown(draft, is_known)
    forms, spreads = errors.seen.fronts(chosen)
    distances, before = (np.einsum("cii->ci", each) for each in (forms, draft.front))
    is_found = _connected(draft, errors, np.isfinite(spreads), is_known)

    nearest = abs(distances).argmin(axis=1)[:, None]
    shifts = np.take_along_axis(abs(abs(distances) - abs(before)), nearest, axis=1)[:, 0]
    is_settled = is_found & (np.maximum(shifts, widths[:, 0]) < _SETTLED * spreads)
    is_narrower = is_known & (widths[:, 0] > _SETTLED * spreads)
    settled, known = (parallel.total(comm, each * 1.0) for each in (is_settled, is_known))
    if settled <= known / 2:  # what was found before may have been noise
        widths[~is_settled] = np.inf
    if not settled:
        draft.powers[Towards.FRONTS].clear()
    draft.front[is_found] = forms[is_found]
    sags = abs(2 * forms - distances[:, :, None] - distances[:, None]).max(axis=(1, 2)) / 4
    halvings = (
        np.log2(np.maximum(sags / (_SAG * spreads), 1)) / 2 * (is_found & errors.matter(is_found))
    )
    halvings = np.minimum(np.ceil(halvings * macro.domain.dim) / macro.domain.dim, _MOST_HALVINGS)
    last = np.minimum(_LAST * spreads, macro.diameters)
    elsewhere = draft.is_begun.copy()
    draft.begin(Towards.FRONTS, (is_found & ~is_settled)[:, None], spreads[:, None], last[:, None])
    # Cuts along a front that the cells already resolve take no error away.
    draft.is_begun &= elsewhere | _grown(draft, is_found & ~is_settled & (is_rough | is_narrower))
    return halvings


def _connected(draft: Draft, errors: Errors, is_found: BoolArray, is_known: BoolArray) -> BoolArray:
    """Those near a long chain of them. A wall's tail may look like one, and starts none."""
    features, core = errors.seen.features, is_found
    if not parallel.anywhere(features.macro.domain.comm, is_found):
        return is_found
    facets = features.shared(features.macro.domain.dim)
    for _ in range(_REACH):
        sides = facets.sum(np.broadcast_to(core[:, None] * 1.0, facets.of_cells.shape))
        core = core & (np.sum(sides[facets.of_cells] == 2, axis=1) >= 2)
    is_free = ~draft.around(Towards.WALLS, np.isfinite(draft.widths[Towards.WALLS]))
    core = is_found & (core & is_free | is_known)
    for _ in range(_REACH):
        core = is_found & _grown(draft, core)
    return core


def _grown(draft: Draft, chosen: BoolArray) -> BoolArray:
    return draft.around(Towards.FRONTS, chosen[:, None])
