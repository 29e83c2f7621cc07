"""A smooth peak or step in u that lies between the quadrature points of a cell or facet."""

import numpy as np
import ufl
from mpi4py import MPI
from ufl import classes

from goalfem import parallel
from goalfem.adaptivity.estimators.fronts.sampling import INWARDS, closed_lattice
from goalfem.formulas.features import peaks
from goalfem.formulas.scanning import heights
from goalfem.meshes.core import simplices
from goalfem.meshes.core.cell_data import basis_at
from goalfem.meshes.domain import Domain
from goalfem.meshes.fitting.peaks import NEGLIGIBLE, SEEN_IN_TAIL
from goalfem.solvers.discrete.system import System
from goalfem.solvers.forms.contents import covered
from goalfem.solvers.forms.integrands import rewritten
from goalfem.typing import BoolArray, Expr, FloatArray, IntArray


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

    integrals, unseen = [each for form in forms for each in form.integrals()], None
    for kind in ("cell", "exterior_facet")[: domain.dim]:
        chosen = [each for each in integrals if each.integral_type() == kind]
        if found := peaks(rewritten(each.integrand(), in_u) for each in chosen):
            nodal = system.space.with_ghosts(u)[field.dofs[: domain.owned, :, 0]]
            unseen = np.zeros(domain.owned, dtype=bool) if unseen is None else unseen
            groups = _covered_simplices(chosen, domain)
            dim = domain.dim - (kind != "cell")
            closed, inner = (
                np.vstack([nodal[c] @ basis_at(field.basis, rule @ ends).T for c, ends in groups])
                for rule in (closed_lattice(dim), simplices.interior_samples(dim, 6))
            )
            cells = np.concatenate([c for c, _ in groups])
            unseen[cells[_hides(found, closed, inner, domain.comm)]] = True
    return unseen


def _covered_simplices(
    integrals: list[ufl.Integral], domain: Domain
) -> list[tuple[IntArray, FloatArray]]:
    """Groups of owned cells, each with the barycentric corners of the cell or of one facet."""
    if integrals[0].integral_type() == "cell":
        return [(np.arange(domain.owned), np.eye(domain.dim + 1))]
    outer = domain.boundary().pairs
    cells, facets = outer[covered(integrals, domain)[*outer.T]].T
    return [
        (cells[facets == f], ends) for f, ends in enumerate(simplices.facet_weights(domain.dim))
    ]


def _hides(found: list[Expr], closed: FloatArray, inner: FloatArray, comm: MPI.Comm) -> BoolArray:
    """For each row of values of u, on a closed lattice and at inner points."""
    slack = 100 * INWARDS * np.ptp(closed, axis=1)  # it takes in a singular value on a facet
    lower, upper = closed.min(axis=1) - slack, closed.max(axis=1) + slack
    unseen = np.zeros(len(closed), dtype=bool)
    for peak in found:
        highest, seen = heights(peak, lower, upper, inner)
        highest = np.nan_to_num(highest, posinf=0)  # a singularity, which the indicators find
        top = parallel.largest(comm, highest)
        unseen |= (SEEN_IN_TAIL * highest > seen) & (highest > NEGLIGIBLE * top)
    return unseen
