"""What each cell carries with it through refinement and from rank to rank."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import basix
import numpy as np

from goalfem.meshes import simplices


@cache
def lagrange(dim: int, degree: int) -> Any:
    """The nodal element in which cell fields are held."""
    variant = basix.LagrangeVariant.gll_warped
    return basix.create_element(
        basix.ElementFamily.P, simplices.cell_type(dim), degree, variant, discontinuous=degree == 0
    )


@cache
def lagrange_nodes(dim: int, degree: int) -> np.ndarray:
    """Barycentric coordinates of that element's nodes."""
    return simplices.to_barycentric(lagrange(dim, degree).points)


def basis_at(element: Any, weights: np.ndarray) -> np.ndarray:
    """A scalar element's basis at barycentric points; it replaces their last axis."""
    reference = np.ascontiguousarray(weights[..., 1:]).reshape(-1, weights.shape[-1] - 1)
    return element.tabulate(0, reference)[0, :, :, 0].reshape(*weights.shape[:-1], element.dim)


@dataclass(frozen=True)
class CellField:
    """A polynomial on each cell, by its values (cell, node, component) at `lagrange` nodes."""

    degree: int
    values: np.ndarray

    def on_children(self, parents: np.ndarray, corners: np.ndarray) -> "CellField":
        """The same function on cells with these barycentric corners in their parents."""
        values = self.values[parents]
        if self.degree <= 1:
            return CellField(self.degree, corners @ values if self.degree else values)
        dim = corners.shape[1] - 1
        for alike in alike_children(corners):
            nodes = lagrange_nodes(dim, self.degree) @ corners[alike[0]]
            values[alike] = basis_at(lagrange(dim, self.degree), nodes) @ values[alike]
        return CellField(self.degree, values)


def alike_children(corners: np.ndarray) -> list[np.ndarray]:
    """The children with these barycentric corners, grouped by how they lie in their parents."""
    kinds = _kinds(corners)
    order = np.argsort(kinds, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(kinds[order])) + 1)
    return [children for children in groups if len(children)]


def _kinds(corners: np.ndarray) -> np.ndarray:
    """A number for each child, shared by those that lie alike in their parents."""
    flat = np.ascontiguousarray(corners + 0.0).reshape(len(corners), corners.shape[1] ** 2)
    if np.array_equal(halves := (2 * flat).astype(np.int64), 2 * flat):
        return halves @ 3 ** np.arange(flat.shape[1])
    return simplices.number_rows(flat.view(np.int64))[1]


@dataclass(frozen=True)
class CellData:
    """One row for each cell.

    `facets` has a label for each of a cell's facets: 0 for none, else a row of the mesh's
    `Parts`. It is negative on the far side of an inner facet, so that an integral counts it once.
    `patch` is the curved cell of the first mesh that a cell lies in, or -1.
    """

    region: np.ndarray
    facets: np.ndarray
    patch: np.ndarray
    fields: Mapping[str, CellField] = field(default_factory=dict)

    def mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> "CellData":
        """The data with `change` applied to each of its arrays."""
        fields = {name: CellField(f.degree, change(f.values)) for name, f in self.fields.items()}
        return CellData(change(self.region), change(self.facets), change(self.patch), fields)

    def with_fields(self, fields: Mapping[str, CellField | None]) -> "CellData":
        """The data with these fields added or replaced, and without those given as None."""
        merged = {**self.fields, **fields}
        return replace(self, fields={name: f for name, f in merged.items() if f is not None})

    def on_children(self, parents: np.ndarray, corners: np.ndarray) -> "CellData":
        """The data of cells with these barycentric corners in their parents."""
        dim = corners.shape[1] - 1
        facets = self.facets[parents]
        labelled = np.flatnonzero(facets.any(axis=1))
        on_facet = corners[labelled][:, :, simplices.opposite_corners(dim)] == 0
        lies_in = on_facet[:, simplices.facet_corners(dim)].all(axis=2)
        facets[labelled] = (lies_in * facets[labelled, None, :]).sum(axis=2)
        fields = {name: f.on_children(parents, corners) for name, f in self.fields.items()}
        return CellData(self.region[parents], facets, self.patch[parents], fields)

    @staticmethod
    def joined(pieces: "list[CellData]") -> "CellData":
        fields = {
            name: CellField(f.degree, np.concatenate([p.fields[name].values for p in pieces]))
            for name, f in pieces[0].fields.items()
        }
        region, facets, patch = (
            np.concatenate([getattr(piece, name) for piece in pieces])
            for name in ("region", "facets", "patch")
        )
        return CellData(region, facets, patch, fields)
