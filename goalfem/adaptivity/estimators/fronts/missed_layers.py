"""A nonlinear law that acts only inside a layer which the cells hardly feel."""

from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from goalfem import parallel
from goalfem.adaptivity.estimators.fronts.sampling import Amplified, Unseen
from goalfem.meshes.queries.facets import heights_and_normals
from goalfem.solvers.discrete.system import System
from goalfem.solvers.forms.compilation import CellSymbols, by_cell
from goalfem.solvers.forms.contents import covered
from goalfem.solvers.forms.integrands import against
from goalfem.typing import FloatArray

_LEVELS = 9  # of u in a layer; a law that overflows at the top still shows on the way there


class MissedLayers(NamedTuple):
    """For each owned cell; 0 where it misses none."""

    rises: FloatArray
    """By how much u is higher on the boundary than the cell shows."""
    shares: FloatArray
    """How much of the cell's volume the layer takes."""


def missed_layers(system: System, symbols: CellSymbols) -> MissedLayers | None:
    """Those that a flux drives in a scalar u, and the cells hardly feel. None if there are none.

    The flux g lifts u by g / (surface reaction + |convection . n| + reaction * width), where the
    width is sqrt(diffusion / reaction). A polynomial puts h / p^2 in its place. It is collective.
    """
    domain, weak = system.domain, system.form.integrals_by_type("exterior_facet")
    if not weak or system.u.ufl_shape or not symbols.has_length_scale(of_layers=True):
        return None
    outer = domain.boundary().pairs
    pairs = outer[covered(weak, domain)[*outer.T]]
    cells, (heights, normals) = pairs[:, 0], heights_and_normals(domain, pairs)
    c, b, a, d, surface, area = (each[cells, 0] for each in symbols.means)
    c, a, d = ((each * normals**2).sum(axis=1) for each in (c, a, d))
    with np.errstate(all="ignore"):
        others = abs(np.nan_to_num(surface / area)[:, 0]) + abs((b * normals).sum(axis=1))
        in_layer = np.sqrt(a * c)
        misses = (d == 0) & (in_layer > 0) & (c * heights > system.degree**2 * (others + in_layer))
    if not parallel.anywhere(domain.comm, misses):
        return None
    one = system.space.function(np.ones(system.space.owned))
    inflow = against(-ufl.Form(weak), one)
    densities = by_cell(inflow, domain, system.rule) / (domain.dim * domain.volumes)
    cells, heights = cells[misses], heights[misses]
    found = MissedLayers(*np.zeros((2, domain.owned)))
    found.rises[cells] = densities[cells] * heights / (others + in_layer)[misses]
    found.shares[cells] = domain.dim * in_layer[misses] / (c[misses] * heights)
    return found


def unseen_in_layers(form: ufl.Form, system: System, layers: MissedLayers) -> Unseen:
    """For each owned cell, how far a form is from linear over the values that u takes in a layer.

    It is the total change in its slope, from second differences, times the rise.
    """
    domain, share = system.domain, fem.Function(system.domain.cell_space)
    share.x.array[domain.cell_space.dofmap.list[: domain.owned, 0]] = layers.shares
    inside = [each.reconstruct(share * each.integrand()) for each in form.integrals_by_type("cell")]
    there = ufl.Form([*inside, *form.integrals_by_type("exterior_facet")])
    amplified = Amplified(system, np.ones(system.space.owned))

    def bound(z: fem.Function) -> FloatArray:
        raised = amplified.by_cell(against(there, z), system.rule)
        values = [raised(level * layers.rises) for level in np.linspace(0, 1, _LEVELS)]
        return abs(np.diff(values, 2, axis=0)).sum(axis=0) * (_LEVELS - 1)

    return bound
