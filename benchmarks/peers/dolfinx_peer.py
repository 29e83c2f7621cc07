"""The dual weighted residual method as a plain DOLFINx script, with MUMPS for every solve."""

from mpi4py import MPI  # noqa: F401  # isort: skip

from argparse import Namespace
from functools import partial
from typing import Any

import basix.ufl
import numpy as np
import ufl
from adapting import Step, adapt, options
from dolfinx import fem, geometry, mesh
from dolfinx.fem import petsc
from dolfinx_meshes import HOLES, curved, first_mesh, refined
from petsc4py import PETSc
from ufl import div, dot, grad, inner

JIT = {"cffi_extra_compile_args": ["-O2", "-g0", "-march=native", "-ftree-vectorize"]}
# By default FFCx merges tables that differ by 1e-6, which is too coarse for these tolerances.
COMPILER = {"table_rtol": 1e-14, "table_atol": 1e-13}


def compiled(form: ufl.Form) -> fem.Form:
    return fem.form(form, jit_options=JIT, form_compiler_options=dict(COMPILER))


class Factors:
    def __init__(self, form: fem.Form, fixed: np.ndarray, kind: str) -> None:
        matrix = petsc.assemble_matrix(form)
        matrix.assemble()
        self.full, self.fixed = matrix.copy() if kind == "lu" else None, fixed
        matrix.zeroRowsColumns(fixed)
        matrix.setOption(PETSc.Mat.Option.SPD, kind == "cholesky")
        self.pc = PETSc.PC().create(matrix.comm)
        self.pc.setOperators(matrix)
        self.pc.setType(kind)
        self.pc.setFactorSolverType("mumps")
        self.pc.setFactorSetUpSolverType()
        self.pc.getFactorMatrix().setMumpsIcntl(14, 100)  # workspace, for delayed pivots
        if form.mesh.topology.dim == 2:  # minimum degree, which is far quicker to find there
            self.pc.getFactorMatrix().setMumpsIcntl(7, 6)

    def solve(self, load: np.ndarray) -> np.ndarray:
        """The solution that is zero where values are fixed."""
        right = PETSc.Vec().createWithArray(load.copy())
        right.array[self.fixed] = 0
        self.pc.apply(right, solution := right.duplicate())
        return solution.array.copy()


class Adaptive:
    def __init__(self, straight: mesh.Mesh, settings: Namespace) -> None:
        self.straight, self.settings, self.p = straight, settings, settings.degree
        self.holes = HOLES.get(settings.problem, [])

    def refine(self, marked: np.ndarray) -> None:
        self.straight, self.parents = refined(self.straight, marked, self.holes)

    def prepare(self) -> None:
        self.mesh = curved(self.straight, self.holes, self.p + 1)
        self.x, self.dim = ufl.SpatialCoordinate(self.mesh), self.mesh.topology.dim
        self.mesh.topology.create_connectivity(self.dim - 1, self.dim)
        self.hats = fem.functionspace(self.mesh, ("Lagrange", 1))
        self.hat = ufl.TestFunction(self.hats)

    def dx(self, degree: int) -> ufl.Measure:
        return ufl.dx(self.mesh, degree=max(degree + bool(self.holes), 0))

    def facets(self, marker: Any) -> np.ndarray:
        return mesh.locate_entities_boundary(self.mesh, self.dim - 1, marker)

    def dofs(self, space: fem.FunctionSpace, facets: np.ndarray) -> np.ndarray:
        return fem.locate_dofs_topological(space, self.dim - 1, facets)


class Symmetric(Adaptive):
    """A linear, self-adjoint problem with one goal. Subclasses give the data."""

    name: str
    shape: tuple[int, ...] = ()
    boundary_value = None

    def solve(self) -> Step:
        self.prepare()
        V, W = (
            fem.functionspace(self.mesh, ("Lagrange", k, self.shape)) for k in (self.p, self.p + 1)
        )
        u, z, low = fem.Function(V), fem.Function(W), fem.Function(V)
        v, fixed = ufl.TestFunction(V), self.fixed(V)
        load = self.load(v, self.p)
        if self.boundary_value:
            u.x.array[fixed] = self.boundary_value(V.tabulate_dof_coordinates()[fixed])
            load -= self.energy(u, v, 2 * self.p - 2)
        u.x.array[:] += self._solution(V, fixed, load, self.p)
        goal = self.goal(ufl.TestFunction(W), self.p + 1)
        z.x.array[:] = self._solution(W, self.fixed(W), goal, self.p + 1)
        low.interpolate(z)
        shares = fem.assemble_vector(compiled(self.weighted_residual(u, z, low))).array
        raw = fem.assemble_scalar(compiled(self.goal(u, self.p)))
        results = {self.name: raw}, {self.name: shares.sum()}
        return Step(u.x.array.size, *results, np.abs(shares), self.hats.dofmap.list)

    def weighted_residual(self, u: Any, z: Any, low: Any) -> ufl.Form:
        weight = (z - low) * self.hat
        return self.load(weight, self.p + 2) - self.energy(u, weight, 2 * self.p)

    def _solution(self, space: Any, fixed: np.ndarray, load: ufl.Form, degree: int) -> np.ndarray:
        form = self.energy(ufl.TrialFunction(space), ufl.TestFunction(space), 2 * degree - 2)
        factors = Factors(compiled(form), fixed, "cholesky")
        return factors.solve(fem.assemble_vector(compiled(load)).array)


class Poisson(Symmetric):
    name = "heat"

    def fixed(self, space: fem.FunctionSpace) -> np.ndarray:
        return self.dofs(space, mesh.exterior_facet_indices(self.mesh.topology))

    def energy(self, u: Any, v: Any, degree: int) -> ufl.Form:
        return inner(grad(u), grad(v)) * self.dx(degree)

    def load(self, v: Any, degree: int) -> ufl.Form:
        return v * self.dx(max(degree, 2))

    goal = load


class BoundaryLayer(Poisson):
    name = "mean"

    def load(self, v: Any, degree: int) -> ufl.Form:
        x, y = self.x
        power = x**49
        source = 2550 * power * y * (1 - y) + 2 * x * (1 - x * power)
        return source * v * self.dx(degree + self.p + 2)

    def goal(self, v: Any, degree: int) -> ufl.Form:
        x, y = self.x
        return ufl.conditional(ufl.And(x > 0.5, y < 0.5), 4, 0) * v * self.dx(degree)


class Fichera(Poisson):
    def boundary_value(self, points: np.ndarray) -> np.ndarray:
        return np.linalg.norm(points, axis=1) ** 0.5

    def load(self, v: Any, degree: int) -> ufl.Form:
        radius = ufl.sqrt(dot(self.x, self.x))
        return -0.75 / (radius * ufl.sqrt(radius)) * v * self.dx(degree + self.p + 2)

    def weighted_residual(self, u: Any, z: Any, low: Any) -> ufl.Form:
        miss = u - ufl.sqrt(ufl.sqrt(dot(self.x, self.x)))
        data = miss * dot(grad(z), ufl.FacetNormal(self.mesh)) * self.hat
        return super().weighted_residual(u, z, low) + data * ufl.ds(degree=2 * self.p + 4)


class Strip(Symmetric):
    name, shape = "compliance", (2,)

    def fixed(self, space: fem.FunctionSpace) -> np.ndarray:
        sides = [self.facets(lambda x, i=i: np.abs(x[i]) < 1e-12) for i in range(2)]
        return np.concatenate([self.dofs(space.sub(i), side) for i, side in enumerate(sides)])

    def energy(self, u: Any, v: Any, degree: int) -> ufl.Form:
        stress = ufl.sym(grad(u)) / 1.3 + 0.3 / 0.91 * div(u) * ufl.Identity(2)
        return inner(stress, grad(v)) * self.dx(degree + 1)

    def load(self, v: Any, degree: int) -> ufl.Form:
        return ufl.conditional(self.x[0] > 2 - 1e-12, 0.05, 0) * v[0] * ufl.ds(degree=degree)

    goal = load


class Cylinder(Adaptive):
    """Taylor-Hood. The three duals share their factors."""

    state = None
    ENDS = np.array([[0.15, 0.2, 0], [0.25, 0.2, 0]])

    def solve(self) -> Step:
        self.prepare()
        V, W = self._space(self.p), self._space(self.p + 1)
        walls = self.facets(lambda x: np.full(x.shape[1], True))
        walls = np.setdiff1d(walls, self.facets(lambda x: x[0] > 2.2 - 1e-12))
        hole = self.facets(lambda x: np.hypot(x[0] - 0.2, x[1] - 0.2) < 0.06)
        residual = self._newton(V, self.dofs(V.sub(0), walls))
        z, low = fem.Function(W), fem.Function(V)
        jacobian = ufl.derivative(
            self._residual(ufl.TestFunction(W)), self.state, ufl.TrialFunction(W)
        )
        factors = Factors(compiled(ufl.adjoint(jacobian)), self.dofs(W.sub(0), walls), "lu")
        weighted = compiled(-self._residual((z - low) * self.hat))
        raw, estimates, indicators = {}, {}, 0
        for component, name in enumerate(("drag", "lift", "pressure_drop")):
            # The dual of a force has boundary values and no load.
            z.x.array[:] = 0
            if component < 2:
                z.x.array[self.dofs(W.sub(0).sub(component), hole)] = 500
                load = -(factors.full * z.x.petsc_vec).array
            else:
                load = self._pressure_drop(W)
            z.x.array[:] += factors.solve(load)
            for field in range(2):
                low.sub(field).interpolate(z.sub(field))
            shares = fem.assemble_vector(weighted).array
            estimates[name], indicators = shares.sum(), indicators + np.abs(shares)
            # This is a force, or else it makes up for what Newton's method has left.
            raw[name] = -residual @ low.x.array
        raw["pressure_drop"] += self._pressure_drop(V) @ self.state.x.array
        return Step(residual.size, raw, estimates, indicators, self.hats.dofmap.list)

    def _space(self, degree: int) -> fem.FunctionSpace:
        velocity = basix.ufl.element("Lagrange", "triangle", degree, shape=(2,))
        pressure = basix.ufl.element("Lagrange", "triangle", degree - 1)
        return fem.functionspace(self.mesh, basix.ufl.mixed_element([velocity, pressure]))

    def _residual(self, test: Any) -> ufl.Form:
        (u, p), v, q = ufl.split(self.state), ufl.as_vector([test[0], test[1]]), test[2]
        inside = 0.001 * inner(grad(u), grad(v)) + dot(grad(u) * u, v) - p * div(v) - div(u) * q
        return inside * self.dx(3 * self.p - 1)

    def _newton(self, V: fem.FunctionSpace, fixed: np.ndarray) -> np.ndarray:
        """From the last mesh's solution. The factors are kept for as long as they work well."""
        old, self.state, data = self.state, fem.Function(V), fem.Function(V)
        for field in range(2 if old else 0):
            self.state.sub(field).interpolate(partial(self._in_parents, old.sub(field)))
        data.sub(0).interpolate(
            lambda x: np.stack([(x[0] < 1e-12) * 1.2 * x[1] * (0.41 - x[1]) / 0.41**2, 0 * x[0]])
        )
        self.state.x.array[fixed] = data.x.array[fixed]
        form = self._residual(ufl.TestFunction(V))
        vector, matrix = compiled(form), compiled(ufl.derivative(form, self.state))
        factors, last = None, np.inf
        for _ in range(50):
            residual = fem.assemble_vector(vector).array
            size = np.linalg.norm(np.delete(residual, fixed))
            if size < 1e-2 * self.settings.tol:
                return residual
            if factors is None or size > 0.3 * last:
                factors = Factors(matrix, fixed, "lu")
            self.state.x.array[:] -= factors.solve(residual)
            last = size
        raise RuntimeError("Newton's method does not converge")

    def _in_parents(self, old: fem.Function, x: np.ndarray) -> np.ndarray:
        return old.eval(x.T, np.repeat(self.parents, x.shape[1] // len(self.parents))).T

    def _pressure_drop(self, space: fem.FunctionSpace) -> np.ndarray:
        """The functional, as a vector. Its two points need not be vertices."""
        cells = np.arange(len(self.hats.dofmap.list), dtype=np.int32)
        trees = (
            geometry.bb_tree(self.straight, 2),
            geometry.create_midpoint_tree(self.straight, 2, cells),
        )
        hosts = geometry.compute_closest_entity(*trees, self.straight, self.ENDS)
        vector, pressure = np.zeros(space.dofmap.index_map.size_local), space.sub(1)
        shape = self.mesh.geometry
        for point, cell, sign in zip(self.ENDS, hosts, (1, -1), strict=True):
            at = shape.cmaps[0].pull_back(point[None, :2], shape.x[shape.dofmaps[0][cell], :2])
            values = pressure.element.basix_element.tabulate(0, at).ravel()
            vector[pressure.dofmap.cell_dofs(cell)] += sign * values
        return vector


PROBLEMS = {
    "boundary-layer": BoundaryLayer,
    "l-shape": Poisson,
    "fichera": Fichera,
    "perforated-strip": Strip,
    "cylinder": Cylinder,
}

if __name__ == "__main__":
    settings = options(__doc__).parse_args()
    first = first_mesh(settings.problem)
    adapt(lambda: PROBLEMS[settings.problem](first, settings), settings)
