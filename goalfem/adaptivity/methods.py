"""Which kind of level serves a problem and its settings. A new method gets its line here."""

from collections.abc import Mapping
from typing import Any

from goalfem.adaptivity.dwr import WeightedLevel
from goalfem.adaptivity.goals import Goal
from goalfem.adaptivity.level import Level
from goalfem.adaptivity.preparation import first_mesh
from goalfem.adaptivity.results import Checkpoint
from goalfem.adaptivity.settings import Settings
from goalfem.errors import InputError
from goalfem.solvers.problem import Problem


def first_level(
    problem: Any, goals: Mapping[str, Goal], settings: Settings, resume: Checkpoint | None
) -> tuple[Level, Mapping[str, Goal]]:
    """The level to start with, and the goals that it gives estimates for."""
    if not isinstance(problem, Problem):
        raise InputError(f"a goalfem.Problem is needed, not a {type(problem).__name__}.")
    if not goals:
        raise InputError('there is no goal. Give one, or choose estimator = "energy" or "l2".')
    domain, degree, doubt = first_mesh(problem, goals, settings, resume)
    return WeightedLevel(domain, degree, settings, problem, goals, doubt), goals
