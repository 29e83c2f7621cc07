"""The singularities that a coefficient makes where it vanishes or blows up as a power.

If a conductivity goes as d^a in the distance d from a side, a flux through that side adds the term
d^(1 - a) to u. Its energy within h of the side, and so the error there, falls only as h^(1 - a).
That term may lie under a far larger smooth one, where no rate or decay that is measured shows it.
So the rate is taken from the formula.
"""

import numpy as np

from goalfem.formulas.features import singular_coefficients
from goalfem.formulas.level_sets import LevelSetFunction
from goalfem.meshes.fitting.subsimplices import cells_as_subsimplices
from goalfem.solvers.discrete.system import System
from goalfem.typing import FloatArray

# Of the way from a corner to the cell's centre. A smooth coefficient hardly changes so near, and
# no polynomial sees what a coefficient does nearer.
_DEPTH = 1e-3
# Powers so near to 0 or to 1 are those of smooth coefficients, such as the radius of a round body.
_LEAST_FRACTION = 0.02


def presumed_rates(system: System) -> FloatArray | None:
    """For each owned cell, 1 - |a| for the power a at its corners, or else infinity.

    A mixed form has the conductivity's reciprocal, so the sign of a does not count. It is None if
    the formulas rule out such powers.
    """
    domain, integrals = system.domain, system.form.integrals_by_type("cell")
    if not (found := singular_coefficients((each.integrand() for each in integrals), system.u)):
        return None
    owned, corners = slice(domain.owned), np.eye(domain.dim + 1)
    cells = cells_as_subsimplices(
        domain.corners[owned], domain.data.curved_cell[owned], domain.geometry_map
    )
    inwards = _DEPTH * (1 / len(corners) - corners)
    places = [cells.place(corners + steps * inwards) for steps in (1, 2)]
    rates = np.full(domain.owned, np.inf)
    for coefficient in found:
        function = LevelSetFunction(coefficient, domain.dim, False)
        with np.errstate(all="ignore"):
            near, far = (function.values(each, cells.centres) for each in places)
            powers = abs(np.log2(far / near))
        is_fraction = (powers > _LEAST_FRACTION) & (powers < 1 - _LEAST_FRACTION)
        rates = np.minimum(rates, np.min(1 - powers, axis=1, where=is_fraction, initial=np.inf))
    return rates
