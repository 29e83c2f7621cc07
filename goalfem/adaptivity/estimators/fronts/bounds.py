"""What may hide from the quadrature points, in the equation and in each goal."""

from collections.abc import Mapping

import numpy as np

from goalfem.adaptivity.estimators.enrichment import Enrichment
from goalfem.adaptivity.estimators.fronts.bands import unseen_bands
from goalfem.adaptivity.estimators.fronts.missed_layers import missed_layers, unseen_in_layers
from goalfem.adaptivity.estimators.fronts.poles import unseen_poles
from goalfem.adaptivity.estimators.fronts.sampling import Unseen
from goalfem.adaptivity.estimators.fronts.switches import unseen_switches
from goalfem.adaptivity.goals.assembled import AssembledGoal
from goalfem.solvers.discrete.system import System
from goalfem.typing import FloatArray


def unseen_by_goal(
    enrichment: Enrichment, duals: Mapping[str, FloatArray], step: FloatArray
) -> dict[str, FloatArray]:
    """A bound on each owned cell, for the goals that need one. It is collective.

    `step` leads from u_h to the enriched solution.
    """
    system, found = enrichment.system, {}
    layers = missed_layers(system, enrichment.symbols)

    def bounds_of(stated: System | AssembledGoal) -> list[Unseen]:
        if stated.is_linear:
            return []
        form = stated.form
        in_layers = [] if layers is None else [unseen_in_layers(form, system, layers)]
        return unseen_switches(form, system, step) + unseen_bands(form, system) + in_layers

    of_equation = bounds_of(system)
    for name, dual in duals.items():
        goal = enrichment.goals[name].assembled
        if (of_goal := bounds_of(goal) + unseen_poles(goal.form, system)) or of_equation:
            z = system.space.function(dual)
            cells = [abs(goal.factor) * each(z) for each in of_goal]
            found[name] = np.sum(cells + [each(z) for each in of_equation], axis=0)
    return found
