"""Which rule integrates each term of a form."""

import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree

from goalfem.formulas.evaluate import lowered
from goalfem.solvers.forms import integrands
from goalfem.typing import Expr, FloatArray

_HIGHEST_RULE = 30

type Metadata = dict[str, str | int | FloatArray]


def custom_rule(points: FloatArray, weights: FloatArray) -> Metadata:
    """A measure's metadata for a rule on the reference cell."""
    return {
        "quadrature_rule": "custom",
        "quadrature_degree": 99,  # so that no rule is taken to be better
        "quadrature_points": np.ascontiguousarray(points),
        "quadrature_weights": weights,
    }


def with_rules(form: ufl.Form, degree: int | None) -> ufl.Form:
    """The form with rules of `degree`, or lower ones that are exact. A measure's own rule wins."""
    integrals = []
    for integral in lowered(form).integrals():
        for term, rule in _terms(integral, degree):
            if integral.integral_type() == "exterior_facet":
                term = integrands.forgiving(term)
            elif integral.integral_type() == "interior_facet":
                term = integrands.one_sided(term, integral.ufl_domain())
            metadata = {**integral.metadata(), "quadrature_degree": rule}
            integrals.append(integral.reconstruct(term, metadata=metadata))
    return ufl.Form([_beside_other_rules(integral, integrals) for integral in integrals])


def is_exact(form: ufl.Form, degree: int) -> bool:
    """Whether rules of this degree integrate a form exactly, and it asks for no other."""
    return all(
        not integral.metadata()
        and _rule(integral.integrand(), integral.ufl_domain(), degree + 1) <= degree
        for integral in lowered(form).integrals()
    )


def _terms(integral: ufl.Integral, degree: int | None) -> list[tuple[Expr, int]]:
    """The integrand's terms with their rules: a load needs more points than the terms beside it."""
    integrand, mesh = integral.integrand(), integral.ufl_domain()
    if (own := integral.metadata().get("quadrature_degree")) is not None:
        return [(integrand, own)]
    if degree is None or not mesh.is_piecewise_linear_simplex_domain():
        return [(integrand, _rule(integrand, mesh, degree))]
    exact, others = integrands.polynomial_terms(integrand)
    lower = degree if exact is None else min(_needed(exact, mesh), degree)
    if others is None or lower == degree:
        return [(integrand, lower)]
    return [(exact, lower), (others, degree)]


def _beside_other_rules(integral: ufl.Integral, integrals: list[ufl.Integral]) -> ufl.Integral:
    """FFCx 0.11 reuses the values at the point of a one-point rule for a kernel's other rules."""
    alike = (other for other in integrals if other.integral_type() == integral.integral_type())
    if integral.metadata()["quadrature_degree"] > 1 or all(
        other.metadata()["quadrature_degree"] <= 1 for other in alike
    ):
        return integral
    return integral.reconstruct(metadata={**integral.metadata(), "quadrature_degree": 2})


def _rule(integrand: Expr, mesh: ufl.Mesh, degree: int | None) -> int:
    is_exact = mesh.is_piecewise_linear_simplex_domain() and integrands.is_polynomial(integrand)
    if degree is not None and not is_exact:
        return degree
    return min(_needed(integrand, mesh), _HIGHEST_RULE if degree is None else degree)


def _needed(integrand: Expr, mesh: ufl.Mesh) -> int:
    curving = mesh.geometric_dimension * (mesh.ufl_coordinate_element().embedded_superdegree - 1)
    return int(estimate_total_polynomial_degree(integrand)) + curving
