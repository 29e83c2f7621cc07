"""SOLVE, ESTIMATE, MARK and REFINE, each called on its own."""

from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest
from ufl import classes

import goalfem
from goalfem.adaptivity.levels.select import first_level
from goalfem.adaptivity.plan import Demand, Overshoot, RefinementPlan
from goalfem.adaptivity.settings import Settings, SettingsDict
from goalfem.adaptivity.timing import Clock
from goalfem.solvers.discrete import solve
from goalfem.solvers.discrete.newton import NewtonError

pytestmark = pytest.mark.parallel


def problem(source="exp(x)"):
    return goalfem.diffusion(goalfem.grid([6, 6]), [goalfem.Dirichlet(0)], source=source)


def first(**options):
    return first_level(problem(), goalfem.Integral(), Settings(**options), None)[0]


def stepped(level):
    solution = level.solve(Clock())
    return solution, level.estimate(solution, Clock())


def test_the_corrected_value_is_the_raw_value_of_one_degree_more():
    (_, low), (_, high) = (stepped(first(degree=degree)) for degree in (1, 2))
    corrected = low.estimates["integral"].raw + low.estimates["integral"].estimate
    assert corrected == pytest.approx(high.estimates["integral"].raw, rel=1e-9)


@pytest.mark.parametrize("estimator", ["enriched", "patch"])
def test_a_plan_can_raise_the_degree(estimator):
    level = first(degree=1, estimator=estimator)
    plan = RefinementPlan(np.zeros(level.domain.owned), degree=3)
    raised, direct = level.refine(*stepped(level), plan), first(degree=3, estimator=estimator)
    assert (raised.degree, raised.dofs) == (3, direct.dofs)
    found, expected = (stepped(each)[1].estimates["integral"] for each in (raised, direct))
    assert found.raw + found.estimate == pytest.approx(expected.raw + expected.estimate, rel=1e-6)


def test_a_level_refuses_a_plan_that_it_could_only_ignore():
    level = first(degree=1)
    plan = RefinementPlan(np.ones(level.domain.owned), degree=1, times=np.zeros(2))
    with pytest.raises(ValueError, match="no time grid"):
        level.refine(*stepped(level), plan)


def test_the_next_level_starts_from_the_last_solution_and_its_mesh_holds_no_solver_state():
    level = first(degree=2)
    solution, estimation = stepped(level)
    halvings = 2.0 * (level.domain.centres[: level.domain.owned, 0] < 0.3)
    finer = level.refine(solution, estimation, RefinementPlan(halvings, degree=2))
    start = finer.system.space.function(finer.system.space.from_cells(finer.start))
    points = np.random.default_rng(0).random((20, 2))
    before = goalfem.values_at(solution.u, level.domain, points)
    np.testing.assert_allclose(goalfem.values_at(start, finer.domain, points), before, atol=1e-14)
    assert not finer.domain.data.fields


def test_marking_changes_nothing_and_plans_for_less_after_an_overshoot():
    level = first(degree=1)
    level = replace(level, history=replace(level.history, number=1))
    solution, estimation = stepped(level)
    demand = Demand({"integral": 1e6}, max_dofs=200)
    plan, again = level.mark(estimation, demand), level.mark(estimation, demand)
    np.testing.assert_array_equal(plan.halvings, again.halvings)
    smaller = level.mark(estimation, replace(demand, overshoot=Overshoot(plan, 400)))
    sizes = [level.refine(solution, estimation, each).dofs for each in (smaller, plan)]
    assert level.dofs < sizes[0] < sizes[1]
    for frozen in (level, solution, estimation, plan):
        with pytest.raises(FrozenInstanceError):
            frozen.degree = 2


@pytest.mark.parametrize(("estimator", "cells"), [("enriched", 16), ("patch", 32)])
def test_where_newton_finds_nothing_the_step_moves_to_finer_meshes(estimator, cells, monkeypatch):
    """The solution has u + u^3/3 = x - x^2."""
    heat = goalfem.diffusion(
        goalfem.grid(4), [goalfem.Dirichlet(0)], conductivity="1 + u^2", source=2
    )
    goal, newton, least = goalfem.Integral("u + u^3/3"), solve.solve_nonlinear, 16

    def failing(system, start):
        if system.domain.cell_count < least:
            raise NewtonError("no solution")
        return newton(system, start)

    monkeypatch.setattr(solve, "solve_nonlinear", failing)
    result = goalfem.solve(heat, goal, degree=1, tol=1e-5, estimator=estimator)
    assert result.steps[0].cells == cells
    assert abs(result.value - 1 / 6) <= result.error <= 1e-5
    least = 1000
    with pytest.raises(NewtonError):
        goalfem.solve(heat, goal, degree=1, estimator=estimator)


def test_callbacks_see_ufl_as_it_was():
    own, seen = classes.Abs.__init__, set()
    note = lambda _: seen.add(classes.Abs.__init__)  # noqa: E731
    goalfem.solve(problem(), goalfem.Integral(), on_step=note, on_stage=note, degree=1)
    assert seen == {own} and own.__module__.startswith("ufl.")


def test_the_keywords_of_solve_are_the_fields_of_settings():
    assert SettingsDict.__annotations__ == Settings.__annotations__
