"""MARK for splines: raise the degree, and halve the cells where that gains too little."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from goalfem.adaptivity.level import Estimate
from goalfem.adaptivity.plan import Demand, RefinementPlan
from goalfem.typing import FloatArray

HIGHEST_DEGREE = 40
# Beyond it the degree rises by 4. That saves a step for a layer of width 0.01 at rtol 1e-12.
_FAR_REDUCTION = 1e4
# A cell is halved if two degrees leave more than this share of its error. Halving all costs
# sixth-order a fifth more unknowns.
_SLOW_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class SplineIndicators:
    """One goal's error on each cell between the knots. Every rank holds them all."""

    estimate: Estimate
    cells: FloatArray
    """What two degrees more would change."""
    remainder: FloatArray
    """What two further degrees would."""


def plan_degree(
    degree: int, indicators: Mapping[str, SplineIndicators], demand: Demand
) -> RefinementPlan:
    """The degree rises by 2 or 4, since symmetry can hide every other one."""
    if demand.overshoot is not None:
        reason = f"A higher degree would have more than max_dofs = {demand.max_dofs:,} unknowns."
        return replace(demand.overshoot.plan, obstacle=reason)
    goals = [indicators[name] for name in demand.reductions]
    rise = 4 if max(demand.reductions.values()) > _FAR_REDUCTION else 2
    rise = min(rise, HIGHEST_DEGREE - degree)
    halvings = np.zeros(len(goals[0].cells))
    for each in goals:
        is_slow = each.remainder > _SLOW_SHARE * each.cells * (rise > 0)
        halvings[(each.remainder > each.estimate.round_off_floor) & is_slow] = 1
    is_hopeless = all(each.estimate.why_no_bar for each in goals)
    obstacle = "A higher degree would not help." if is_hopeless else ""
    return RefinementPlan(halvings, degree + rise, obstacle=obstacle)
