"""The flow past a cylinder, in NGSolve."""

from argparse import Namespace
from typing import Any

import ngsolve as ng
import numpy as np
from adapting import Step
from ngsolve import Grad, InnerProduct, dx, y
from ngsolve_estimator import Adaptive, split


class Cylinder(Adaptive):
    """Taylor-Hood. Sparse Cholesky needs symmetry, so UMFPACK solves, after condensation."""

    VISCOSITY = 0.001

    def __init__(self, mesh: ng.Mesh, settings: Namespace) -> None:
        super().__init__(mesh, settings, is_curved=True)
        V, W = self.space(self.p), self.space(self.p + 1)
        self.state = ng.GridFunction(V, nested=True)
        self.scratch, self.z, self.weight = (ng.GridFunction(space) for space in (V, W, W))
        self.jacobian, self.adjoint = (self._linearised(space) for space in (V, W))
        (u, p), (v, q) = self.state.components, V.TestFunction()
        self.residual = ng.BilinearForm(V, nonassemble=True)
        trial = V.TrialFunction()
        convection = Grad(trial[0]) * trial[0] * v
        rule = dx(bonus_intorder=self.p)
        self.residual += (self._stokes(*trial, v, q) + convection).Compile() * rule
        w, r = self.weight.components
        flux = self.VISCOSITY * Grad(u) - p * ng.Id(2)
        self.indicators = self.shares(flux, -Grad(u) * u, w, Grad(w), self.p)
        mass = ng.div(u) * r * self.hats.TestFunction()
        self.indicators += mass.Compile() * dx(bonus_intorder=2 * self.p - 2)

    def space(self, degree: int) -> ng.FESpace:
        velocity = ng.VectorH1(self.mesh, order=degree, dirichlet="inlet|walls|cylinder")
        return velocity * ng.H1(self.mesh, order=degree - 1)

    def solve(self) -> Step:
        residual = self._newton()
        inverse = self._factorised(self.adjoint)
        raw, estimates, indicators = {}, {}, 0
        pressure, low = self.state.components[1], self.scratch
        ends = [self.mesh(position, 0.2) for position in (0.15, 0.25)]
        for name, push in (("drag", (500, 0)), ("lift", (0, 500)), ("pressure_drop", None)):
            # The dual of a force has boundary values and no load.
            self.z.vec[:] = 0
            if push:
                self.z.components[0].Set(ng.CF(push), definedon=self.mesh.Boundaries("cylinder"))
                load = (-self.adjoint.mat * self.z.vec).Evaluate()
            else:
                q = self.z.space.TestFunction()[1]
                form = ng.LinearForm(self.z.space)
                form += q(0.15, 0.2)
                form += (-q)(0.25, 0.2)
                load = form.Assemble().vec
            self.z.vec.data += inverse * load
            if self.adjoint.condense:
                self.z.vec.data += self.adjoint.harmonic_extension * self.z.vec
            for parts in zip(*(f.components for f in (self.z, low, self.weight)), strict=True):
                split(*parts)
            shares = self.indicators.Assemble().vec.FV().NumPy()
            # This is a force, or else it makes up for what Newton's method has left.
            raw[name] = -InnerProduct(residual, low.vec)
            estimates[name], indicators = shares.sum(), indicators + np.abs(shares)
        raw["pressure_drop"] += pressure(ends[0]) - pressure(ends[1])
        return self.step(len(self.state.vec), raw, estimates, indicators)

    def _newton(self) -> Any:
        """From the last mesh's solution. The factors are kept for as long as they work well."""
        state, form, data = self.state.vec, self.jacobian, self.scratch
        inflow = ng.CF((1.2 * y * (0.41 - y) / 0.41**2, 0))
        data.vec[:] = 0
        data.components[0].Set(inflow, definedon=self.mesh.Boundaries("inlet"))
        free, fixed = (ng.Projector(self.state.space.FreeDofs(), keep) for keep in (True, False))
        state.data = free * state + fixed * data.vec
        residual, change = state.CreateVector(), state.CreateVector()
        inverse, last = None, np.inf
        for _ in range(50):
            self.residual.Apply(state, residual)
            size = ng.Norm((free * residual).Evaluate())
            if size < 1e-2 * self.settings.tol:
                return residual
            if inverse is None or size > 0.3 * last:
                inverse = self._factorised(form)
            last = size
            if form.condense:
                residual.data += form.harmonic_extension_trans * residual
            change.data = inverse * residual
            if form.condense:
                change.data += form.harmonic_extension * change
                change.data += form.inner_solve * residual
            state.data -= change
        raise RuntimeError("Newton's method does not converge")

    def _linearised(self, space: ng.FESpace) -> ng.BilinearForm:
        """The Jacobian on the primal space, and its transpose on the dual one."""
        (u, p), (v, q) = space.TnT()
        if space is not self.state.space:
            u, p, v, q = v, q, u, p
        wind = self.state.components[0]
        form = ng.BilinearForm(space, condense=True)
        form += self._stokes(u, p, v, q).Compile() * dx
        form += ((Grad(u) * wind + Grad(wind) * u) * v).Compile() * dx
        return form

    def _stokes(self, u: Any, p: Any, v: Any, q: Any) -> Any:
        return self.VISCOSITY * InnerProduct(Grad(u), Grad(v)) - p * ng.div(v) - ng.div(u) * q

    def _factorised(self, form: ng.BilinearForm) -> Any:
        return form.Assemble().mat.Inverse(form.space.FreeDofs(form.condense), inverse="umfpack")
