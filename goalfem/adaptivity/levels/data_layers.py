"""Layers that the formulas themselves have, such as exp(-x / eps) or tanh(g(x) / eps).

No quadrature point of a first mesh would see them. So that mesh is fitted to their middles, and
cut along these and along the boundary, as far as the formulas vary.
"""

import math
from collections.abc import Sequence

import numpy as np

from goalfem import parallel
from goalfem.adaptivity.estimators.anisotropy.features import Features
from goalfem.adaptivity.marking.directions.draft import RATIO, Draft, power
from goalfem.formulas.evaluate import evaluate
from goalfem.formulas.features import peaks, steps
from goalfem.meshes.core import simplices
from goalfem.meshes.core.cell_data import NothingToTransfer
from goalfem.meshes.core.layering import Towards
from goalfem.meshes.domain import Domain
from goalfem.meshes.fitting.peaks import NEGLIGIBLE
from goalfem.meshes.queries.macro_mesh import MacroMesh
from goalfem.meshes.refinement.layered import refine_layered
from goalfem.typing import Expr, FloatArray

# A cell that spans more widths of a layer is cut. Up to here two or three halvings show it.
_THIN = 60.0
_DEPTHS = RATIO ** np.arange(-26.0, 1)  # at which a peak is sampled, as shares of a cell
_FLANK = 0.3  # of a peak's height: there it has its width


def middles_of_fronts(domain: Domain, in_cells: Sequence[Expr]) -> list[Expr]:
    """Formulas with a kink at each thin front of the data, for `fit`. It is collective."""
    found = []
    for level_set, spanned in steps(in_cells):
        corners = domain.place(np.arange(domain.owned), np.eye(domain.dim + 1))
        sides, spans = (_values(each, corners) for each in (level_set, spanned))
        is_crossed = (sides.min(axis=1) < 0) & (sides.max(axis=1) > 0)
        if parallel.anywhere(domain.comm, spans[is_crossed] > _THIN):
            found.append(abs(level_set))
    return found


def cut_for_data(domain: Domain, in_cells: Sequence[Expr]) -> Domain:
    """The domain cut along the walls at which a formula has a thin peak. It is collective."""
    if not (found := peaks(in_cells)):
        return domain
    features = Features(MacroMesh(domain), in_cells, ())
    draft, (cells, facets) = Draft(features), np.nonzero(features.walls)
    opposite = simplices.opposite_corners(domain.dim)[facets]
    heights = simplices.heights(features.macro.corners[cells])[np.arange(len(cells)), opposite]
    feet = simplices.interior_samples(domain.dim - 1, 2) @ simplices.facet_weights(domain.dim)
    feet, tips = feet[facets, :, None], np.eye(domain.dim + 1)[opposite, None, None]
    weights = feet + _DEPTHS[:, None] * (tips - feet)
    points = domain.place(cells, weights.reshape(-1, math.prod(weights.shape[1:3]), domain.dim + 1))
    for peak in found:
        values = _values(peak, points).reshape(weights.shape[:3])
        top = parallel.largest(domain.comm, values[np.isfinite(values)])
        with np.errstate(all="ignore"):
            shares = values / values[..., :1]
        # A singularity has no flat top, and a narrow spot does not fill a facet.
        is_layer = (abs(shares[..., 1] - 1) < _FLANK) & (values[..., 0] > NEGLIGIBLE * top)
        first = _DEPTHS[np.cumprod(shares > _FLANK, axis=2).sum(axis=2).max(axis=1) - 1]
        is_layer = is_layer.all(axis=1) & (first < 1 / _THIN)
        # A step's peak has a floor of that share.
        last = RATIO * np.max(_DEPTHS * (shares > 10 * NEGLIGIBLE), axis=(1, 2), initial=0)
        chosen, widths = (
            np.zeros(features.walls.shape, dtype=bool),
            np.ones((2, *features.walls.shape)),
        )
        chosen[cells, facets], widths[:, cells, facets] = (
            is_layer,
            heights * np.array([first, last]),
        )
        draft.begin(
            Towards.WALLS, chosen, widths[0], np.minimum(RATIO * widths[1], domain.extent.max())
        )
    if (cuts := draft.cuts()) is None:
        return domain
    # A tail falls by too much within the outer slabs for their inner points to see it.
    powers = power(cuts.levels[Towards.WALLS])
    draft.add(Towards.WALLS, powers[1:-1] + 0.5)
    return refine_layered(domain, NothingToTransfer(), draft.cuts() or cuts)[0]


def _values(expression: Expr, points: FloatArray) -> FloatArray:
    with np.errstate(all="ignore"):
        return evaluate(expression, points.reshape(-1, points.shape[2])).reshape(points.shape[:2])
