"""Forms of a DOLFINx script, taken as they stand."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from ufl import dot, dx, grad

import goalfem
from goalfem import Dirichlet, InputError


def square(cell=mesh.CellType.triangle):
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4, cell)
    space = fem.functionspace(domain, ("Lagrange", 1))
    return domain, fem.Function(space), ufl.TestFunction(space)


def tagged(domain, dim, marker, number):
    return mesh.meshtags(domain, dim, mesh.locate_entities(domain, dim, marker), number)


@pytest.mark.parallel
def test_tags_of_cells_and_inner_facets_and_functions_in_conditions_are_carried():
    domain, u, v = square()
    half = ufl.Measure("dx", subdomain_data=tagged(domain, 2, lambda x: x[0] <= 0.5, 7))
    joint = ufl.Measure("dS", subdomain_data=tagged(domain, 1, lambda x: x[0] == 0.5, 7))
    sides = tagged(domain, 1, lambda x: (x[0] == 0) | (x[0] == 1), 3)
    for _ in range(domain.comm.rank):  # as compiling on one rank does, this skews UFL's counts
        ufl.Coefficient(u.function_space)
    value = fem.Function(u.function_space)
    value.interpolate(lambda x: 2 * x[0])
    form = dot(grad(u), grad(v)) * dx - ufl.exp(ufl.SpatialCoordinate(domain)[0]) * v * half(7)
    form -= ufl.avg(v) * joint(7)
    goals = {"middle": goalfem.PointValue([0.5, 0.3], of=u**2), "half": u * half(7)}
    result = goalfem.solve_forms(form == 0, u, Dirichlet(value, on=3), goals, tags=sides, tol=1e-6)

    middle = 1 + 1 / 4 + (1 - np.exp(0.5) / 2) / 2  # by the Green's function
    slope = 2 * (middle - 1 + np.exp(0.5))
    for name, truth in {"middle": middle**2, "half": 1.5 - np.exp(0.5) + slope / 8}.items():
        assert abs(result.goals[name].value - truth) <= result.goals[name].error <= 1e-6
    assert not u.x.array.any()


def test_a_mixed_space_with_conditions_on_a_subspace():
    domain, _, _ = square()
    velocity, pressure = (
        basix.ufl.element("P", "triangle", d, shape=s) for d, s in ((2, (2,)), (1, None))
    )
    w = fem.Function(fem.functionspace(domain, basix.ufl.mixed_element([velocity, pressure])))
    (u, p), (v, q) = ufl.TrialFunctions(w.function_space), ufl.TestFunctions(w.function_space)
    x = ufl.SpatialCoordinate(domain)
    a = (ufl.inner(grad(u), grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * dx
    conditions = [
        Dirichlet(0, where=lambda x: (x[1] == 0) | (x[1] == 1), field=0),
        Dirichlet(0, field=0, component=1),
    ]
    load = ufl.sin(ufl.pi * x[1]) * v[0] * dx
    result = goalfem.solve_forms((a, load), w, conditions, w.sub(0)[0] * dx, tol=1e-8)
    assert abs(result.value - 2 / np.pi**3) <= result.error <= 1e-8


def test_what_cannot_be_carried_is_named_with_its_term():
    domain, u, v = square()
    laplace, held = dot(grad(u), grad(v)) * dx, Dirichlet(0)
    element = basix.ufl.quadrature_element("triangle", degree=2)
    history = fem.Function(fem.functionspace(domain, element), name="history")
    with pytest.raises(InputError, match=r"the term .*history.* quadrature points"):
        goalfem.solve_forms(laplace + history * v * dx, u, held, u * dx)
    with pytest.raises(InputError, match=r"the term .* vertex integral"):
        goalfem.solve_forms(laplace + v * ufl.dP, u, held, u * dx)
    with pytest.raises(InputError, match="a form or 0, not the number 1"):
        goalfem.solve_forms(laplace == 1, u, held, u * dx)
    fixed = fem.dirichletbc(0.0, np.array([0], dtype=np.int32), u.function_space)
    with pytest.raises(InputError, match="Restate it"):
        goalfem.solve_forms(laplace, u, [fixed], u * dx)
    _, u, v = square(mesh.CellType.quadrilateral)
    with pytest.raises(InputError, match="quadrilateral"):
        goalfem.solve_forms(dot(grad(u), grad(v)) * dx, u, held, u * dx)


def test_a_term_in_h_that_the_exact_solution_does_not_meet_is_in_the_bar():
    domain = mesh.create_unit_interval(MPI.COMM_WORLD, 10)
    u = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    v, h = ufl.TestFunction(u.function_space), ufl.CellDiameter(domain)
    smeared = ((0.01 + h / 2) * u.dx(0) * v.dx(0) + (u.dx(0) - 1) * v) * dx
    result = goalfem.solve_forms(smeared, u, Dirichlet(0), u * dx, tol=2e-3)
    assert abs(result.value - 0.49) <= result.error <= 2e-3
