"""The partition-of-unity estimator in NGSolve."""

from argparse import Namespace
from typing import Any

import ngsolve as ng
import numpy as np
from adapting import Step
from ngsolve import Grad, InnerProduct, dx


class Adaptive:
    """Spaces, functions and forms are made once, and follow the mesh as it is refined."""

    def __init__(self, mesh: ng.Mesh, settings: Namespace, is_curved: bool) -> None:
        self.mesh, self.settings, self.is_curved = mesh, settings, is_curved
        self.p = settings.degree
        self.hats = ng.H1(mesh, order=1)
        self._curve()

    def refine(self, marked: np.ndarray) -> None:
        self._elements()["refine"] = marked
        self.mesh.Refine(onlyonce=self.settings.bisect_once)
        self._curve()

    def shares(self, flux: Any, force: Any, weight: Any, slope: Any, bonus: int) -> ng.LinearForm:
        """force . v - flux : grad v, for v = weight times each hat function."""
        hat = self.hats.TestFunction()
        inside = -InnerProduct(flux, slope)
        if force is not None:
            inside += force * weight
        across = flux * weight if weight.dim == 1 else flux.trans * weight
        # Apart, since an integrand is evaluated once for each component of the test function.
        # The second integral sums to zero under any rule, so a cheap one will do.
        form = ng.LinearForm(self.hats)
        form += (inside * hat).Compile() * dx(bonus_intorder=2 * self.p - 2 + bonus)
        form += (-across * Grad(hat)).Compile() * dx(bonus_intorder=2 * self.p - 2)
        return form

    def step(self, dofs: int, raw: dict, estimates: dict, indicators: np.ndarray) -> Step:
        cells = self._elements()["nodes"][:, : self.mesh.dim + 1] - 1
        return Step(dofs, raw, estimates, indicators, cells)

    def _elements(self) -> np.ndarray:
        mesh = self.mesh.ngmesh
        return (mesh.Elements2D() if self.mesh.dim == 2 else mesh.Elements3D()).NumPy()

    def _curve(self) -> None:
        if self.is_curved:
            self.mesh.Curve(self.p + 1)


def split(high: ng.GridFunction, low: ng.GridFunction, rest: ng.GridFunction) -> None:
    """Write `high` as its interpolant `low`, one degree down, and the rest."""
    if isinstance(high.space, ng.VectorH1):
        for parts in zip(high.components, low.components, rest.components, strict=True):
            split(*parts)
        return
    kept = _lower_dofs(high.space)
    rest.vec.data = high.vec
    low.vec.FV().NumPy()[:] = high.vec.FV().NumPy()[kept]
    rest.vec.FV().NumPy()[kept] = 0


def _lower_dofs(space: ng.H1) -> np.ndarray | slice:
    """The basis is hierarchical: vertices, then edges, triangles and tetrahedra, each by degree."""
    mesh, k = space.mesh, space.globalorder
    if k == 2:
        return slice(0, mesh.nv)
    per_edge = np.arange(k - 1) < k - 2
    per_face = [i + j < k - 3 for i in range(k - 2) for j in range(k - 2 - i)]
    per_cell = [
        i + j + m < k - 4
        for i in range(k - 3)
        for j in range(k - 3 - i)
        for m in range(k - 3 - i - j)
    ]
    solids = mesh.ne if mesh.dim == 3 else 0
    faces = mesh.ne if mesh.dim == 2 else 2 * solids + mesh.GetNE(ng.BND) // 2
    edges = (space.ndof - mesh.nv - faces * len(per_face) - solids * len(per_cell)) // (k - 1)
    counted = (([True], mesh.nv), (per_edge, edges), (per_face, faces), (per_cell, solids))
    return np.concatenate([np.tile(np.array(kept, dtype=bool), n) for kept, n in counted])
