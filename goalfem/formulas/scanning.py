"""The jumps and peaks of formulas in one variable, which interval arithmetic cannot miss."""

from collections.abc import Sequence

import numpy as np

from goalfem.formulas.evaluate import evaluate
from goalfem.formulas.features import level_sets
from goalfem.formulas.intervals import bounds
from goalfem.typing import Expr, FloatArray

EPSILON = np.finfo(float).eps
SHORTEST = 1e-24
"""The shortest piece that is told apart, relative to the whole interval."""
_MOST_BOXES = 4096


def heights(
    peak: Expr, lower: FloatArray, upper: FloatArray, samples: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """For each interval, a bound on a peak's height, and the highest at its row of samples."""
    highest = bounds(peak, lower[:, None], upper[:, None])[1]
    return highest, np.nan_to_num(evaluate(peak, samples[..., None])).max(axis=1)


def jumps(expressions: Sequence[Expr], start: float, end: float) -> FloatArray:
    """Where the expressions may jump or kink, however close together."""
    return np.concatenate([[], *(_zeros(each, start, end) for each in level_sets(expressions))])


def _zeros(level_set: Expr, start: float, end: float) -> FloatArray:
    lower, upper = np.array([[start]]), np.array([[end]])
    while len(lower):
        low, high = bounds(level_set, lower, upper)
        kept = (low <= 0) & (high >= 0) & (low < high)
        if len(kept) > _MOST_BOXES:
            kept &= np.sign(evaluate(level_set, lower)) != np.sign(evaluate(level_set, upper))
        lower, upper = lower[kept], upper[kept]
        middle = (lower + upper) / 2
        wide = ((lower < middle) & (middle < upper) & (upper - lower > SHORTEST * (end - start)))[
            :, 0
        ]
        if not wide.any() or len(lower) > _MOST_BOXES:
            break
        lower = np.vstack([lower, middle[wide]])
        upper = np.vstack([np.where(wide[:, None], middle, upper), upper[wide]])
    # Round-off makes a cluster of boxes around each zero.
    boxes = np.sort(np.hstack([lower, upper]), axis=0)
    gaps = boxes[1:, 0] - boxes[:-1, 1] > 16 * EPSILON * np.abs(boxes[1:, 0])
    clusters = np.split(boxes, np.flatnonzero(gaps) + 1) if len(boxes) else []
    return np.array([(cluster.min() + cluster.max()) / 2 for cluster in clusters])
