"""NGSolve's solvers for symmetric positive definite forms, on a mesh that is refined in place."""

from collections.abc import Callable
from typing import Any

import ngsolve as ng
from ngsolve.krylovspace import CGSolver

METHODS = ("cholesky", "multigrid", "bddc", "two-level")


class Solver:
    """`two-level` is Gauss-Seidel around the multigrid of `linear`, which primal and dual share."""

    def __init__(
        self, space: ng.FESpace, form: Callable, method: str, linear: "Solver | None" = None
    ) -> None:
        self.space, self.method, self.linear = space, method, linear
        self.condense = space.globalorder > space.mesh.dim
        self.form = ng.BilinearForm(
            form(*space.TnT()), symmetric=True, symmetric_storage=True, condense=self.condense
        )
        if method == "multigrid":
            self.inverse = ng.Preconditioner(self.form, "multigrid", inverse="sparsecholesky")
        elif method == "bddc":
            coarse = {"coarsetype": "h1amg"} if space.mesh.dim == 3 else {}
            self.inverse = ng.Preconditioner(self.form, "bddc", inverse="sparsecholesky", **coarse)

    def assemble(self) -> None:
        self.form.Assemble()
        self.free = self.space.FreeDofs(self.condense)
        if self.method == "cholesky":
            self.inverse = self.form.mat.Inverse(self.free, inverse="sparsecholesky")
        elif self.method == "two-level":
            self.inverse = _TwoLevel(self, self.linear)

    def solve(self, load: Any, x: Any, reduction: float) -> Any:
        """Improve x, which holds the boundary values. Returns the residual that is left."""
        matrix, residual = self.form.mat, load.CreateVector()
        residual.data = load - matrix * x
        if self.condense:
            residual.data += self.form.harmonic_extension_trans * load
        inverse = self.inverse
        if self.method != "cholesky":
            inverse = CGSolver(matrix, inverse, tol=reduction, maxiter=1000)
        change = (inverse * residual).Evaluate()
        x.data += change
        residual.data -= matrix * change
        if self.condense:
            ng.Projector(self.space.FreeDofs() & ~self.free, False).Project(x)
            x.data += self.form.harmonic_extension * x
            x.data += self.form.inner_solve * load
        ng.Projector(self.free, True).Project(residual)
        return residual


class _TwoLevel(ng.BaseMatrix):
    """The basis is hierarchical, and each component's first functions are the linear ones."""

    def __init__(self, fine: Solver, linear: Solver) -> None:
        super().__init__()
        self.matrix, self.coarse = fine.form.mat, linear.inverse.mat
        self.smoother = self.matrix.CreateSmoother(fine.free)
        self.residual = self.matrix.CreateColVector()
        self.coarse_load, self.coarse_x = (self.coarse.CreateColVector() for _ in range(2))
        components = linear.space.ndof // (vertices := linear.space.mesh.nv)
        self.linear_part = lambda x: x.FV().NumPy().reshape(components, -1)[:, :vertices]

    def Mult(self, load: Any, x: Any) -> None:  # noqa: N802
        x[:] = 0
        self.smoother.Smooth(x, load)
        self.residual.data = load - self.matrix * x
        self.linear_part(self.coarse_load)[:] = self.linear_part(self.residual)
        self.coarse_x.data = self.coarse * self.coarse_load
        self.linear_part(x)[:] += self.linear_part(self.coarse_x)
        self.smoother.SmoothBack(x, load)

    def Shape(self) -> tuple[int, int]:  # noqa: N802
        return self.matrix.shape

    def CreateVector(self, column: bool) -> Any:  # noqa: N802
        return self.matrix.CreateColVector()
