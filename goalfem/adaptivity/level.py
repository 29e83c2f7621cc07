"""What the adaptive loop needs of a method: one discretisation, and the way to a finer one."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

from goalfem.meshes.domain import Domain


@dataclass(frozen=True)
class Estimate:
    """What one discretisation shows of one goal."""

    raw: float
    estimate: float
    """Signed, so that raw + estimate is the better value."""
    spread: float
    """The sum of the indicators' sizes, in which nothing cancels."""
    unseen: float = 0.0
    """The error that is expected to remain in raw + estimate, from local evidence."""
    floor: float = 0.0
    """The error that refining does not remove: round-off and inexact geometry."""
    geometry: float = 0.0
    """A bound on the error from the shapes and sizes of the cells themselves."""
    rough: float = 0.0
    """The spread, weighted by how slowly u and z converge locally: the size of the error that
    the correction leaves, up to a factor. It is 0 if that is not known."""
    scale: float = 0.0
    """How large the goal could be for a solution of this size."""
    doubt: str = ""
    """Why no error bar can be given on this mesh, if so."""


class LimitReachedError(Exception):
    """No finer level can be had. All ranks raise it together, with a sentence that says why."""


class Level(Protocol):
    """A discretisation of a problem. All ranks call its methods together."""

    @property
    def domain(self) -> Domain: ...

    @property
    def degree(self) -> int: ...

    @property
    def dofs(self) -> int: ...

    @property
    def u(self) -> Any: ...

    def solve(self, clock: "Clock") -> dict[str, Estimate]:
        """Solve, and estimate the error of each goal."""

    def mark(self, reductions: Mapping[str, float], max_dofs: int) -> None:
        """Plan the next level, where each goal's spread should be that many times smaller."""

    def finer(self) -> "Level":
        """The planned level, not yet solved. It may raise LimitReachedError."""

    def fields(self) -> dict[str, Any]:
        """DOLFINx functions on `domain.mesh`, to look at."""


class Clock:
    """Times the stages of a step, and announces each as it begins."""

    def __init__(self, announce: Callable[[str], None] | None = None) -> None:
        self.stages: dict[str, float] = {}
        self._announce = announce

    @contextmanager
    def __call__(self, stage: str) -> Iterator[None]:
        if self._announce:
            self._announce(stage)
        began = time.perf_counter()
        try:
            yield
        finally:
            self.stages[stage] = self.stages.get(stage, 0.0) + time.perf_counter() - began
