"""How to adapt: the keys of [adapt] and [solver]."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from goalfem.errors import InputError, suggestion

MARKINGS = ("aim", "bulk", "maximum", "fraction")
ESTIMATORS = ("enriched", "patch", "energy", "l2")
DEFAULT_RTOL = 1e-4


@dataclass(frozen=True)
class Settings:
    """None leaves the choice to goalfem. A goal's own tolerances come before those here."""

    tol: float | None = None
    rtol: float | None = None
    degree: int | None = None
    max_dofs: int | None = None
    max_steps: int = 100
    marking: str = "aim"
    theta: float = 0.5
    """The share that bulk, maximum and fraction marking work with."""
    estimator: str = "enriched"
    correct: bool = True
    solver: Mapping[str, object] = field(default_factory=dict)
    """PETSc options, without the leading dash."""

    def __post_init__(self) -> None:
        check_tolerances(self.tol, self.rtol)
        for key, choices in (("marking", MARKINGS), ("estimator", ESTIMATORS)):
            if (value := getattr(self, key)) not in choices:
                raise InputError(f'{key} = "{value}" is not known. {suggestion(value, choices)}')
        for key in ("degree", "max_dofs", "max_steps"):
            value = getattr(self, key)
            if value is None and key == "max_steps":
                raise InputError("max_steps must be a number.")
            if value is not None and not (1 <= value < math.inf and value == int(value)):
                raise InputError(f"{key} = {value} must be a whole number of at least 1.")
        if not 0 < self.theta <= 1:
            raise InputError(f"theta = {self.theta} must lie above 0, and be at most 1.")


def check_tolerances(tol: float | None, rtol: float | None) -> None:
    for key, value in (("tol", tol), ("rtol", rtol)):
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"{key} = {value} must be a positive number.")
