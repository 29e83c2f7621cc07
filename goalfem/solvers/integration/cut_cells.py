"""Quadrature for cells in which the data jump, on a mesh that is not fitted to them."""

from dataclasses import replace
from functools import cache
from itertools import permutations

import numpy as np
import ufl

from goalfem import parallel
from goalfem.formulas.evaluate import lowered
from goalfem.formulas.features import level_sets
from goalfem.meshes.core.selection import Selection
from goalfem.meshes.core.simplices import gauss_rule
from goalfem.meshes.domain import Domain
from goalfem.solvers.forms.compilation import selection_of
from goalfem.solvers.forms.quadrature import Metadata, custom_rule
from goalfem.solvers.integration import layer_detection
from goalfem.solvers.integration.duffy_boxes import DuffyBoxes, tensor_points
from goalfem.solvers.integration.evaluation import batches, prepared
from goalfem.solvers.problem import Problem
from goalfem.typing import Expr

_SUBDIVISIONS = {1: 240, 2: 8, 3: 4}  # along each edge


def across_jumps(problem: Problem, degree: int) -> Problem:
    """The problem with a composite rule in each cut cell, for a solution of that degree.

    The rule is exact for a jump between its subcells, such as one at an interval's middle.
    """

    def residual(u: Expr, v: Expr, domain: Domain) -> ufl.Form:
        integrals = problem.residual(u, v, domain).integrals()
        return ufl.Form([part for whole in integrals for part in _parts(whole, domain, degree)])

    return replace(problem, residual=residual)


def _parts(integral: ufl.Integral, domain: Domain, degree: int) -> list[ufl.Integral]:
    if integral.integral_type() != "cell" or integral.metadata():
        return [integral]
    selection = selection_of(integral)
    cells = np.arange(domain.owned) if selection.entities is None else selection.entities
    data = [lowered(e) for e in (integral.integrand(), selection.weight) if e is not None]
    is_cut, boxes = np.zeros(len(cells), dtype=bool), DuffyBoxes.covering(cells, domain.dim)
    cube = (-1, *[len(layer_detection.PROBES)] * domain.dim)
    for level_set in [prepared(each, domain.mesh) for each in level_sets(data)]:
        for batch in batches(len(cells), len(layer_detection.PROBES) ** domain.dim):
            values = boxes[batch].evaluator(domain.mesh, layer_detection.PROBES)[0](level_set)
            is_cut[batch] |= layer_detection.crossings(values.reshape(cube)).any(axis=1)
    if not parallel.anywhere(domain.comm, is_cut):
        return [integral]
    return [
        integral.reconstruct(
            subdomain_id="everywhere",
            subdomain_data=Selection(chosen, selection.weight),
            metadata=metadata,
        )
        for chosen, metadata in ((cells[~is_cut], {}), (cells[is_cut], _rule(domain.dim, degree)))
    ]


@cache
def _rule(dim: int, degree: int) -> Metadata:
    # The simplex x >= y >= z is a union of paths along the edges of a grid, and shears into the
    # reference cell.
    count = _SUBDIVISIONS[dim]
    paths = np.array([np.cumsum([np.zeros(dim), *order], 0) for order in permutations(np.eye(dim))])
    origins = tensor_points(np.arange(count), dim)
    subcells = (origins[:, None, None] + paths).reshape(-1, dim + 1, dim)
    subcells = -np.diff(subcells, axis=2, append=0) / count
    points, weights = gauss_rule(dim, 2 * degree)
    inside = subcells[(subcells >= 0).all(axis=(1, 2))]
    return custom_rule(
        (points @ inside).reshape(-1, dim), np.tile(weights, count**dim) / count**dim
    )
