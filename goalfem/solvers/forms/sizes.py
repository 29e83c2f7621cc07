"""The sizes of cells and facets in a form."""

import math

import ufl
from ufl import classes
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal

from goalfem.formulas.translate import constant
from goalfem.meshes.domain import Domain
from goalfem.solvers.forms.integrands import rewritten
from goalfem.typing import Expr

_SIZES = (
    classes.CellDiameter,
    classes.Circumradius,
    classes.CellVolume,
    classes.FacetArea,
    classes.MinCellEdgeLength,
    classes.MaxCellEdgeLength,
    classes.MinFacetEdgeLength,
    classes.MaxFacetEdgeLength,
)


def is_size(node: Expr, domain: Domain) -> bool:
    return isinstance(node, _SIZES) or node is vars(domain).get("h")


def may_have_sizes(form: ufl.Form, domain: Domain) -> bool:
    """Whether it has one, or anything that `with_straight_sizes` puts in their place."""
    nodes = (n for each in form.integrals() for n in traverse_unique_terminals(each.integrand()))
    volumes = classes.JacobianDeterminant, classes.FacetJacobianDeterminant
    return any(is_size(node, domain) or isinstance(node, volumes) for node in nodes)


def has_penalties(form: ufl.Form, domain: Domain) -> bool:
    """Whether it divides by a size on facets, as interior penalty and Nitsche's methods do."""
    facets = (each.integrand() for each in form.integrals() if each.integral_type() != "cell")
    return any(_is_penalty(n, domain) for each in facets for n in unique_post_traversal(each))


def with_penalties_times(factor: float, form: ufl.Form, domain: Domain) -> ufl.Form:
    if factor == 1:
        return form
    weight = constant(domain.ufl, factor)

    def raised(node: Expr) -> Expr | None:
        return weight * node if _is_penalty(node, domain) else None

    return ufl.Form(
        [
            each
            if each.integral_type() == "cell"
            else each.reconstruct(rewritten(each.integrand(), raised))
            for each in form.integrals()
        ]
    )


def _is_penalty(node: Expr, domain: Domain) -> bool:
    if isinstance(node, classes.Division):
        divisor = node.ufl_operands[1]
    elif isinstance(node, classes.Power) and isinstance(node.ufl_operands[1], classes.RealValue):
        divisor = node.ufl_operands[float(node.ufl_operands[1]) >= 0]
    else:
        return False
    return any(is_size(each, domain) for each in unique_post_traversal(divisor))


def with_straight_sizes(form: ufl.Form, domain: Domain) -> ufl.Form:
    """UFL knows no sizes of curved cells; penalties that ask for them get close ones.

    So they do in thin cells, whose diameter would make a penalty too weak.
    """
    if not domain.is_curved and domain.data.layering is None:
        return form

    def size(node: Expr) -> Expr | None:
        match node:
            case classes.CellDiameter() | classes.MaxCellEdgeLength():
                return domain.h
            case classes.Circumradius() | classes.MinCellEdgeLength():
                return domain.h / 2
            case classes.CellVolume():
                return abs(classes.JacobianDeterminant(domain.ufl)) / math.factorial(domain.dim)
            case classes.FacetArea():
                return abs(classes.FacetJacobianDeterminant(domain.ufl)) / max(domain.dim - 1, 1)
        return None

    return ufl.Form([i.reconstruct(rewritten(i.integrand(), size)) for i in form.integrals()])
