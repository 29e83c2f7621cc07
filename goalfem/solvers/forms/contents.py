"""What the integrals of a form hold, and which cells and facets they cover."""

from collections.abc import Iterable

import numpy as np
import ufl

from goalfem.meshes.domain import Domain
from goalfem.solvers.forms.compilation import selection_of
from goalfem.typing import BoolArray, Expr


def data_of(stated: Iterable[ufl.Form]) -> tuple[list[Expr], list[Expr]]:
    """The integrands and conditions of forms: those of cells, and those of the boundary."""
    in_cells: list[Expr] = []
    on_facets: list[Expr] = []
    for integral in (integral for form in stated for integral in form.integrals()):
        selection = selection_of(integral)
        found = (integral.integrand(), selection.weight, selection.chosen_by)
        listed = on_facets if integral.integral_type() == "exterior_facet" else in_cells
        listed += [expression for expression in found if expression is not None]
    return in_cells, on_facets


def covered(integrals: Iterable[ufl.Integral], domain: Domain) -> BoolArray:
    """Flags (owned cell, its facet) for the outer facets and the cells that integrals cover."""
    flags = np.zeros((domain.owned, domain.dim + 1), dtype=bool)
    for integral in integrals:
        entities, kind = selection_of(integral).entities, integral.integral_type()
        if entities is None:
            flags |= kind != "interior_facet"
        elif kind == "cell":
            flags[entities[entities < domain.owned]] = True
        elif kind == "exterior_facet":
            flags[*entities.reshape(-1, 2).T] = True
    return flags
