"""DOLFINx functions of a first mesh, carried with the cells to the meshes refined from it."""

from collections.abc import Iterable
from typing import Any

from dolfinx import fem

from goalfem.meshes.domain import Domain
from goalfem.solvers.spaces import Space


def carried_name(function: Any) -> str:
    return f"function {function.count()}"


def carrying(domain: Domain, functions: Iterable[fem.Function]) -> Domain:
    """The domain with these functions of its own mesh on board."""
    fields = {}
    for function in functions:
        space = Space(domain, function.ufl_element(), function.function_space)
        fields |= space.to_cells(function.x.array[: space.owned], carried_name(function))
    return domain.with_fields(fields)


def on_domain(function: fem.Function, domain: Domain) -> fem.Function:
    """The same function on a domain that carries it."""
    space = Space(domain, function.ufl_element())
    values = space.from_cells(carried_name(function))
    assert values is not None
    return space.function(values, function.name)
