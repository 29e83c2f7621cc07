"""The problems of diffusion and elasticity, in NGSolve."""

from argparse import Namespace
from typing import Any

import ngsolve as ng
import numpy as np
from adapting import Step
from ngsolve import Grad, InnerProduct, ds, dx, x, y, z
from ngsolve_estimator import Adaptive, split
from ngsolve_solvers import Solver


class Symmetric(Adaptive):
    """A linear, self-adjoint problem with one goal. Subclasses give the data."""

    name: str
    source = boundary_value = None
    bonus = 0
    """What the source adds to the degree of the quadrature."""

    def __init__(self, mesh: ng.Mesh, settings: Namespace, is_curved: bool = False) -> None:
        super().__init__(mesh, settings, is_curved)
        method, linear = settings.solver, None
        if method == "two-level":
            linear = Solver(self.space(1), self.energy, "multigrid")
        self.primal, self.dual = (
            linear if linear and k == 1 else Solver(self.space(k), self.energy, method, linear)
            for k in (self.p, self.p + 1)
        )
        self.solvers = dict.fromkeys(filter(None, (linear, self.primal, self.dual)))
        V, W = self.primal.space, self.dual.space
        self.u, self.z = ng.GridFunction(V, nested=True), ng.GridFunction(W, nested=True)
        self.scratch, self.weight = ng.GridFunction(V), ng.GridFunction(W)
        self.loads = [
            ng.LinearForm(self.load(V.TestFunction())),
            ng.LinearForm(self.goal(W.TestFunction())),
        ]
        self.indicators = self.weighted_residual()

    def weighted_residual(self) -> ng.LinearForm:
        bonus = self.bonus + 2 * self.is_curved
        return self.shares(self.flux(self.u), self.source, self.weight, Grad(self.weight), bonus)

    def solve(self) -> Step:
        for solver in self.solvers:
            solver.assemble()
        load, goal = (form.Assemble().vec for form in self.loads)
        u, low, free = self.u.vec, self.scratch, self.primal.space.FreeDofs()
        if self.boundary_value is not None:
            low.Set(self.boundary_value, ng.BND)
            u.data = ng.Projector(free, True) * u + ng.Projector(free, False) * low.vec
        left_over = self.primal.solve(load, u, self.settings.reduction)
        self.dual.solve(goal, self.z.vec, self.settings.reduction)
        split(self.z, low, self.weight)
        shares = self.indicators.Assemble().vec.FV().NumPy()
        estimate = shares.sum() + InnerProduct(left_over, low.vec)
        # The primal basis is part of the dual one, so the goal needs no second assembly.
        self.weight.vec.data = goal
        split(self.weight, low, self.weight)
        raw = InnerProduct(low.vec, u)
        return self.step(len(u), {self.name: raw}, {self.name: estimate}, np.abs(shares))


class Poisson(Symmetric):
    name, source, scale = "heat", ng.CF(1), 1

    def space(self, degree: int) -> ng.FESpace:
        needs_linear = self.settings.solver == "multigrid"
        return ng.H1(self.mesh, order=degree, dirichlet="outside", low_order_space=needs_linear)

    def flux(self, u: Any) -> Any:
        return Grad(u)

    def energy(self, u: Any, v: Any) -> Any:
        return Grad(u) * Grad(v) * dx

    def load(self, v: Any) -> Any:
        return (self.source * v).Compile() * dx(bonus_intorder=self.bonus)

    def goal(self, v: Any) -> Any:
        return self.scale * v * dx("goal")


class BoundaryLayer(Poisson):
    name, scale, bonus = "mean", 4, 2
    power = x**49
    source = 2550 * power * y * (1 - y) + 2 * x * (1 - x * power)


class Fichera(Poisson):
    bonus = 2
    radius = ng.sqrt(x * x + y * y + z * z)
    boundary_value = ng.sqrt(radius)
    source = -0.75 / (radius * boundary_value)

    def weighted_residual(self) -> ng.LinearForm:
        form = super().weighted_residual()
        miss = (self.u - self.boundary_value) * (Grad(self.z) * ng.specialcf.normal(3))
        form += miss * self.hats.TestFunction() * ds(skeleton=True, bonus_intorder=2 * self.p + 2)
        return form


class Strip(Symmetric):
    name, pull = "compliance", 0.05

    def __init__(self, mesh: ng.Mesh, settings: Namespace) -> None:
        super().__init__(mesh, settings, is_curved=True)

    def space(self, degree: int) -> ng.FESpace:
        return ng.VectorH1(self.mesh, order=degree, dirichletx="left", dirichlety="bottom")

    def flux(self, u: Any) -> Any:
        strain = ng.Sym(Grad(u))
        return (1 / 1.3) * strain + (0.3 / 0.91) * ng.Trace(strain) * ng.Id(2)

    def energy(self, u: Any, v: Any) -> Any:
        return InnerProduct(self.flux(u), Grad(v)).Compile() * dx

    def load(self, v: Any) -> Any:
        return self.pull * v[0] * ds("right")

    goal = load

    def weighted_residual(self) -> ng.LinearForm:
        form = super().weighted_residual()
        work = self.pull * self.weight[0] * self.hats.TestFunction()
        form += work * ds("right", bonus_intorder=self.p)
        return form
