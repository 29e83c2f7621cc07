"""Function spaces whose unknowns goalfem has numbered itself."""

from functools import cache

import numpy as np
from dolfinx import cpp, fem, graph
from dolfinx.mesh import CellType, Mesh

from goalfem.dolfinx_api.index_maps import IndexMap
from goalfem.typing import Element, IntArray


def space_as_numbered(
    mesh: Mesh, element: Element, nodes: IndexMap, cell_nodes: IntArray
) -> fem.FunctionSpace:
    """The space in which each cell has that row of `cell_nodes`. It does not communicate."""
    made, layout = _element_and_layout(element)
    block, lists = element.block_size, graph.adjacencylist(cell_nodes.copy())._cpp_object
    dofmap = cpp.fem.DofMap(layout, nodes, block, lists, block)
    return fem.FunctionSpace(
        mesh, element, cpp.fem.FunctionSpace_float64(mesh._cpp_object, made, dofmap)
    )


def has_no_pullback(function: fem.Function) -> bool:
    """Whether its values in a cell do not depend on that cell's shape."""
    return function.ufl_element().pullback.is_identity


def on_other_geometry(function: fem.Function, mesh: Mesh) -> fem.Function:
    """The function with the same unknowns on a mesh that has the same cells."""
    own = function.function_space._cpp_object
    made = cpp.fem.FunctionSpace_float64(mesh._cpp_object, own.element, own.dofmap)
    return fem.Function(fem.FunctionSpace(mesh, function.ufl_element(), made), function.x)


@cache
def _element_and_layout(
    element: Element,
) -> tuple[cpp.fem.FiniteElement_float64, cpp.fem.ElementDofLayout]:
    made = fem.finiteelement(CellType[element.cell.cellname], element, np.float64)
    return made._cpp_object, cpp.fem.create_element_dof_layout(made._cpp_object, [])
