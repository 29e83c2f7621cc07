"""A goal's integrand that may blow up at a place which only u shows, such as 1 / |grad(u)|.

No vertex lies there, so the error of quadrature is erratic, and two rules can agree by chance.
"""

import numpy as np
import ufl

from goalfem.adaptivity.estimators.fronts.sampling import Unseen
from goalfem.formulas.features import has_poles
from goalfem.solvers.discrete.system import System
from goalfem.solvers.forms.compilation import by_cell

# Degrees above the system's rule. Each has one more point along an edge.
_FURTHER_RULES = (2, 4)
# The error falls only as a low power of the number of points, so it is a multiple of what a few
# more change. With 6, one bar in 200 misses on poles at random places.
_TAIL = 15.0


def unseen_poles(form: ufl.Form, system: System) -> list[Unseen]:
    """How far further rules scatter on each cell, for a functional that may have a pole."""
    if not has_poles((each.integrand() for each in form.integrals()), system.u):
        return []
    shares = [by_cell(form, system.domain, system.rule + more) for more in (0, *_FURTHER_RULES)]
    scatter = _TAIL * np.nan_to_num(np.ptp(shares, axis=0), posinf=0)
    return [lambda _: scatter]
