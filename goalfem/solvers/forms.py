"""Compiling and assembling forms whose measures come from a Domain."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem.forms import get_integration_domains
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree

from goalfem.errors import InputError
from goalfem.formulas.evaluate import evaluate, is_positional, lowered
from goalfem.meshes.domain import Domain
from goalfem.meshes.selection import Selection
from goalfem.solvers import integrands
from goalfem.solvers.jit import load_form

_HIGHEST_RULE = 30


def compile_form(form: ufl.Form, degree: int | None = None) -> fem.Form:
    """Compile with a rule of `degree`, or a lower one that is exact. A measure's own rule wins."""
    return load_form(prepared(form, degree), form.ufl_domain().ufl_cargo().comm)


def prepared(form: ufl.Form, degree: int | None = None) -> ufl.Form:
    """The form in the terms that DOLFINx knows: numbered lists of entities, and fixed rules."""
    lists: dict[str, list[tuple[int, np.ndarray]]] = {}
    integrals = []
    for integral in lowered(form).integrals():
        kind, mesh = integral.integral_type(), integral.ufl_domain()
        selection, integrand = selection_of(integral), integral.integrand()
        if selection.weight is not None:
            integrand = ufl.conditional(lowered(selection.weight), integrand, 0.0)
        metadata = dict(integral.metadata())
        metadata.setdefault("quadrature_degree", _rule(integrand, mesh, degree))
        if kind == "exterior_facet":
            integrand = integrands.forgiving(integrand)
        elif kind == "interior_facet":
            integrand = integrands.one_sided(integrand, mesh)
        listed = lists.setdefault(kind, [])
        number: int | str = "everywhere"
        if selection.entities is not None:
            number = len(listed)
            listed.append((len(listed), selection.entities.astype(np.int32).ravel()))
        integrals.append(ufl.Integral(integrand, kind, mesh, number, metadata, listed))
    return ufl.Form([_beside_other_rules(integral, integrals) for integral in integrals])


def _beside_other_rules(integral: ufl.Integral, integrals: list[ufl.Integral]) -> ufl.Integral:
    """FFCx 0.11 reuses the values at the point of a one-point rule for a kernel's other rules."""
    alike = (other for other in integrals if other.integral_type() == integral.integral_type())
    if integral.metadata()["quadrature_degree"] > 1 or all(
        other.metadata()["quadrature_degree"] <= 1 for other in alike
    ):
        return integral
    return integral.reconstruct(metadata={**integral.metadata(), "quadrature_degree": 2})


def selection_of(integral: ufl.Integral) -> Selection:
    """What an integral covers, whether its measure came from a Domain or from mesh tags."""
    data, number = integral.subdomain_data(), integral.subdomain_id()
    if isinstance(data, Selection) and number == "everywhere":
        return data
    if number == "everywhere":
        return Selection(None)
    if data is None or isinstance(data, Selection):
        raise InputError(
            f"a form integrates over the part {number} of a measure that has no mesh tags. "
            f"Write domain.dx({number}) or domain.ds({number})."
        )
    kind = fem.IntegralType[integral.integral_type()]
    numbers = np.atleast_1d(number).tolist()
    found = [rows for n, rows in get_integration_domains(kind, data, numbers) if n in numbers]
    width = {"cell": (), "interior_facet": (4,)}.get(kind.name, (2,))
    return Selection(np.concatenate(found).reshape(-1, *width))


def _rule(integrand: Any, mesh: ufl.Mesh, degree: int | None) -> int:
    is_exact = mesh.is_piecewise_linear_simplex_domain() and integrands.is_polynomial(integrand)
    if degree is not None and not is_exact:
        return degree
    curving = mesh.geometric_dimension * (mesh.ufl_coordinate_element().embedded_superdegree - 1)
    needed = int(estimate_total_polynomial_degree(integrand)) + curving
    return min(needed, _HIGHEST_RULE if degree is None else degree)


def is_exact(form: ufl.Form, degree: int) -> bool:
    """Whether rules of this degree integrate a form exactly, and it asks for no other."""
    return all(
        not integral.metadata()
        and selection_of(integral).weight is None
        and _rule(integral.integrand(), integral.ufl_domain(), degree + 1) <= degree
        for integral in lowered(form).integrals()
    )


def with_rules_from(form: ufl.Form, degree: int) -> ufl.Form:
    """The form without its own rules below that degree, which were meant for a poorer space."""
    return ufl.Form(
        [
            i if i.metadata().get("quadrature_degree", -1) >= degree else i.reconstruct(metadata={})
            for i in form.integrals()
        ]
    )


def with_whole_cells(form: ufl.Form, domain: Domain) -> ufl.Form:
    """On a mesh that is fitted to a form's conditions, they choose cells and cost nothing."""
    integrals = []
    for integral in form.integrals():
        selection = selection_of(integral)
        chooses = selection.weight is not None and is_positional(selection.weight)
        if domain.is_cut or not chooses or integral.integral_type() != "cell":
            integrals.append(integral)
        else:
            cells = np.arange(domain.owned) if selection.entities is None else selection.entities
            inside = evaluate(selection.weight, domain.centres.take(cells, axis=0))
            integrals.append(integral.reconstruct(subdomain_data=Selection(cells[inside])))
    return ufl.Form(integrals)


def with_straight_sizes(form: ufl.Form, domain: Domain) -> ufl.Form:
    """UFL knows no sizes of curved cells; penalties that ask for them get close ones."""
    if not domain.is_curved:
        return form

    def size(node: Any) -> Any:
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

    return ufl.Form(
        [i.reconstruct(integrands.rewritten(i.integrand(), size)) for i in form.integrals()]
    )


def integrate(form: ufl.Form, degree: int | None = None) -> float:
    """The value of a functional, summed over the ranks."""
    if lowered(form).empty():
        return 0.0
    compiled = compile_form(form, degree)
    return compiled.mesh.comm.allreduce(float(fem.assemble_scalar(compiled)))


def vector_of(form: ufl.Form, space: Any, degree: int | None = None) -> Callable[[], np.ndarray]:
    """A function that assembles a linear form as it then stands, and gives the owned entries."""
    ready = prepared(form, degree)
    compiled = None if ready.empty() else load_form(ready, space.mesh.comm)
    numbers, block = space.dofmap.index_map, space.dofmap.index_map_bs

    def assemble() -> np.ndarray:
        vector = la.vector(numbers, block)
        if compiled is not None:
            fem.assemble_vector(vector.array, compiled)
            vector.scatter_reverse(la.InsertMode.add)
        return vector.array[: numbers.size_local * block]

    return assemble


def shares_of(
    form: ufl.Form, domain: Domain, degree: int | None = None
) -> Callable[[], np.ndarray]:
    """A function that gives a functional's share on each owned cell, as it then stands."""
    space = domain.cell_space
    one = ufl.TestFunction(space)
    integrals = [
        i.reconstruct(i.integrand() * (ufl.avg(one) if "interior" in i.integral_type() else one))
        for i in form.integrals()
    ]
    assemble = vector_of(ufl.Form(integrals), space, degree)
    return lambda: assemble()[space.dofmap.list[: domain.owned, 0]]


def by_cell(form: ufl.Form, domain: Domain, degree: int | None = None) -> np.ndarray:
    """A functional's share on each owned cell."""
    return shares_of(form, domain, degree)()


def has_inner_facets(form: ufl.Form) -> bool:
    return bool(form.integrals_by_type("interior_facet"))
