"""A smooth peak or step in u that lies between the quadrature points of a cell or facet."""

import numpy as np
import ufl
from mpi4py import MPI
from ufl import classes

from goalfem import parallel
from goalfem.adaptivity.estimators.fronts.sampling import INWARDS, closed_lattice
from goalfem.adaptivity.estimators.layers import covered
from goalfem.formulas.evaluate import evaluate
from goalfem.formulas.features import peaks
from goalfem.formulas.intervals import bounds
from goalfem.meshes.core import simplices
from goalfem.meshes.core.cell_data import basis_at
from goalfem.meshes.fitting.peaks import NEGLIGIBLE, SEEN_IN_TAIL
from goalfem.solvers.discrete.system import System
from goalfem.solvers.forms.integrands import rewritten
from goalfem.typing import BoolArray, Expr, FloatArray


def unseen_peaks(forms: list[ufl.Form], system: System, u: FloatArray) -> BoolArray | None:
    """The owned cells in whose range of a scalar u a peak rises far above what the rule sees.

    It is None if the forms have no peak that depends on u alone. It is collective.
    """
    domain, field = system.domain, system.space.fields[0]
    if system.u.ufl_shape or not field.is_nodal:
        return None

    def in_u(node: Expr) -> Expr | None:
        if isinstance(node, classes.Grad | classes.SpatialCoordinate):
            # Any function will do, since it only rules out the peaks that depend on these.
            return ufl.as_tensor(np.full(node.ufl_shape, system.u, dtype=object).tolist())
        return domain.x[0] if node is system.u else None

    nodal, unseen = system.space.with_ghosts(u)[field.dofs[: domain.owned, :, 0]], None
    integrals = [each for form in forms for each in form.integrals()]
    for kind in ("cell", "exterior_facet")[: domain.dim]:
        chosen = [each for each in integrals if each.integral_type() == kind]
        if not (found := peaks(rewritten(each.integrand(), in_u) for each in chosen)):
            continue
        dim = domain.dim - (kind != "cell")
        rules = closed_lattice(dim), simplices.interior_samples(dim, 6)
        cells = np.arange(domain.owned)
        if kind == "cell":
            closed, inner = (nodal @ basis_at(field.basis, rule).T for rule in rules)
        else:
            outer = domain.boundary().pairs
            cells, facets = outer[covered(chosen, domain)[*outer.T]].T
            weights = (rule @ simplices.facet_weights(domain.dim) for rule in rules)
            bases = (np.array([basis_at(field.basis, w) for w in each]) for each in weights)
            closed, inner = (np.einsum("fpn,fn->fp", b[facets], nodal[cells]) for b in bases)
        unseen = np.zeros(domain.owned, dtype=bool) if unseen is None else unseen
        unseen[cells[_hides(found, closed, inner, domain.comm)]] = True
    return unseen


def _hides(found: list[Expr], closed: FloatArray, inner: FloatArray, comm: MPI.Comm) -> BoolArray:
    """For each row of values of u, on a closed lattice and at inner points."""
    slack = 100 * INWARDS * np.ptp(closed, axis=1)  # it takes in a singular value on a facet
    lower, upper = (closed.min(axis=1) - slack)[:, None], (closed.max(axis=1) + slack)[:, None]
    unseen = np.zeros(len(closed), dtype=bool)
    for peak in found:
        # An infinite one is a singularity, which the indicators find.
        highest = np.nan_to_num(bounds(peak, lower, upper)[1], posinf=0)
        seen = np.nan_to_num(evaluate(peak, inner[..., None])).max(axis=1)
        top = parallel.largest(comm, highest)
        unseen |= (SEEN_IN_TAIL * highest > seen) & (highest > NEGLIGIBLE * top)
    return unseen
