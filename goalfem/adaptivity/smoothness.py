"""How fast a function's polynomial expansion falls off in each cell."""

import math
from functools import cache

import basix
import numpy as np

from goalfem.solvers.spaces import Space


def has_decay(space: Space) -> bool:
    return space.fields[0].is_nodal and space.fields[0].element.embedded_superdegree >= 2


def decay(space: Space, values: np.ndarray) -> np.ndarray:
    """For each owned cell, the size of the highest degree over that of the two highest.

    It is small where the first field of the function is resolved, and near 1 where it is not.
    """
    field, owned = space.fields[0], space.domain.owned
    degree, dim = field.element.embedded_superdegree, space.domain.dim
    below, highest = (math.comb(degree - drop + dim, dim) for drop in (2, 1))
    transform = _to_modes(field.element)[below:]
    local, squares = space.with_ghosts(values), np.zeros((owned, len(transform)))
    for component in range(field.dofs.shape[2]):
        squares += (local[field.dofs[:owned, :, component]] @ transform.T) ** 2
    top = squares @ (np.arange(len(transform)) >= highest - below)
    return np.sqrt(top / np.maximum(squares @ np.ones(len(transform)), 1e-300))


@cache
def _to_modes(element: object) -> np.ndarray:
    """From nodal values to the coefficients of orthonormal polynomials, by rising degree."""
    basis = element.basix_element  # type: ignore[attr-defined]
    kind = basix.PolynomialType.legendre
    return np.linalg.inv(
        basix.tabulate_polynomials(kind, basis.cell_type, basis.degree, basis.points).T
    )
