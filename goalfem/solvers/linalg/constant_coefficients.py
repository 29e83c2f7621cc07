"""The cell matrices of a form whose coefficients C are constant on each cell, as matrix products.

With D_0 the value and D_1 to D_3 the derivatives, and the basis functions f::

    S_ab[m, n] = sum_q w_q |J_q| D_a f_m(q) D_b f_n(q)
    K[m i, n j] = sum_ab C[i, a, j, b] S_ab[m, n]

All components share the S. For a solid of degree 4 that is ten times as quick as FFCx's kernel, and
no degree needs a kernel of its own. A straight cell is taken as straight, also beside curved ones.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np

from goalfem.meshes.core import simplices
from goalfem.native.loops import Loops
from goalfem.solvers.spaces.space import Space
from goalfem.typing import Element, FloatArray, IntArray

_LEAST_WIDTH = 10  # unknowns of a cell. With fewer, FFCx's kernel is as quick.


def suits(space: Space) -> bool:
    field = space.fields[0]
    is_lagrange = len(space.fields) == 1 and field.is_nodal and not field.element.is_symmetric
    # FFCx's residuals round the shape of a thin cell of a curved mesh. A matrix that does not round
    # alike leaves noise in the indicators, which matters at the tolerances that are usual in 2D.
    domain = space.domain
    is_rounded = domain.is_curved and domain.data.layering is not None
    is_fit = domain.dim == 3 or (domain.dim == 2 and not is_rounded)
    return is_lagrange and is_fit and space.element.dim >= _LEAST_WIDTH


def integrals(
    loops: Loops, coefficients: FloatArray, cells: IntArray, space: Space, rule: int
) -> Iterator[dict[str, object]]:
    """Those of loops.h, for the `coefficients` of these owned cells.

    Curved cells get the `rule`, and straight ones the lowest that is exact.
    """
    domain, element, size = space.domain, space.fields[0].element, 1 + space.domain.dim
    is_curved = domain.is_cell_curved[cells]
    by_derivative = coefficients.reshape(len(cells), space.block, size, space.block, size)
    has_values = bool(by_derivative[:, :, 0].any() or by_derivative[..., 0].any())
    exact = min(2 * element.embedded_superdegree - 2 * (not has_values), rule)
    for chosen, degree, shape in (
        (is_curved, rule, domain.ufl.ufl_coordinate_element()),
        (~is_curved, exact, simplices.element("Lagrange", domain.dim, 1)),
    ):
        if chosen.any():
            rows = np.full(domain.owned, -1, dtype=np.int32)
            rows[cells[chosen]] = np.flatnonzero(chosen)
            yield {
                "kernel": loops.address("constant_coefficients"),
                "rows": rows,
                "coefficients": coefficients,
                "row_length": (space.block * size) ** 2,
                "tables": loops.structs("Tables", _tables(element, shape, degree, loops.lanes)),
            }


@cache
def _tables(element: Element, geometry: Element, rule: int, lanes: int) -> dict[str, object]:
    basis, shape = element.basix_element, geometry.basix_element
    dim, padded = basis.points.shape[1], basis.dim + -basis.dim % lanes
    points, weights = simplices.gauss_rule(dim, rule)
    points = np.ascontiguousarray(points[:, 1:])
    functions = np.zeros((len(weights), 1 + dim, padded))
    functions[..., : basis.dim] = basis.tabulate(1, points)[..., 0].swapaxes(0, 1)
    return {
        "weights": weights,
        "functions": functions,
        "shapes": np.ascontiguousarray(shape.tabulate(1, points)[1:, :, :, 0].T),
        "work": np.empty(padded * (8 * len(weights) + 16 * padded)),
        "dim": dim,
        "point_count": len(weights),
        "function_count": basis.dim,
        "padded": padded,
        "node_count": shape.dim,
        "block": element.block_size,
    }
