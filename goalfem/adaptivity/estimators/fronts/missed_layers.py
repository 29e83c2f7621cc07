"""A nonlinear law that acts only inside a layer which the cells hardly feel."""

import numpy as np
import ufl
from dolfinx import fem

from goalfem.adaptivity.estimators.fronts.sampling import Amplified, against
from goalfem.adaptivity.estimators.layers import MissedLayers
from goalfem.solvers.discrete.system import System
from goalfem.typing import FloatArray

_LEVELS = 9  # of u in a layer; a law that overflows at the top still shows on the way there


def unseen_in_layers(
    form: ufl.Form, system: System, z: FloatArray, layers: MissedLayers
) -> FloatArray:
    """For each owned cell, how far a form is from linear over the values that u takes in a layer.

    It is the total change in its slope, from second differences, times the rise. Any test function
    is taken as z. It is collective.
    """
    domain, share = system.domain, fem.Function(system.domain.cell_space)
    share.x.array[domain.cell_space.dofmap.list[: domain.owned, 0]] = layers.shares
    inside = [each.reconstruct(share * each.integrand()) for each in form.integrals_by_type("cell")]
    there = ufl.Form([*inside, *form.integrals_by_type("exterior_facet")])
    tested = against(there, system, z)
    raised = Amplified(system, np.ones(system.space.owned)).by_cell(tested, system.rule)
    values = [raised(level * layers.rises) for level in np.linspace(0, 1, _LEVELS)]
    return abs(np.diff(values, 2, axis=0)).sum(axis=0) * (_LEVELS - 1)
