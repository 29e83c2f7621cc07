"""MARK for the degree: when raising it pays on a mesh, and by how much it rises for splines."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from goalfem import parallel
from goalfem.adaptivity.estimators.coefficient_decay import slowing
from goalfem.adaptivity.level import Estimate
from goalfem.adaptivity.marking.strategies import growth_for
from goalfem.adaptivity.plan import Demand, RefinementPlan
from goalfem.typing import FloatArray

MAX_DEGREE = {1: 12, 2: 8, 3: 5}
HIGHEST_DEGREE = 40
_COST_POWER = 1.0
_WORTH_COMPILING = {1: 4000, 2: 4000, 3: 4000}
# Beyond it the degree rises by 4. That saves a step for a layer of width 0.01 at rtol 1e-12.
_FAR_REDUCTION = 1e4
# A cell is halved if two degrees leave more than this share of its error. Halving all costs
# sixth-order a fifth more unknowns.
_SLOW_SHARE = 0.25


def left_by_a_degree(decays: FloatArray, order: float) -> FloatArray:
    """The share of an error that one degree more leaves, from the product of two decays."""
    return np.minimum(slowing(order) ** 2 * decays, 1.0)


def pays_to_raise(
    comm: MPI.Comm,
    errors: FloatArray,
    left: FloatArray,
    dim: int,
    degree: int,
    rate: float,
    dofs: int,
    target: float,
) -> bool:
    """Whether one degree more, which leaves the errors `left`, reaches the `target` with less work."""
    now, then = (
        dofs * growth_for(comm, each, dim, power, parallel.total(comm, each) / target)
        for each, power in ((errors, rate), (left, rate + 2))
    )
    dearer = ((degree + 2) / (degree + 1)) ** (dim + _COST_POWER)  # the dual costs the most
    return degree < MAX_DEGREE[dim] and dearer * then + _WORTH_COMPILING[dim] < now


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
