"""The part of a level that refines the mesh, whatever its indicators come from."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from dolfinx import fem

from goalfem import parallel
from goalfem.adaptivity import marking
from goalfem.adaptivity.level import Estimate, LimitReachedError
from goalfem.adaptivity.settings import Settings
from goalfem.adaptivity.singularities import Watch
from goalfem.adaptivity.vertices import Vertices
from goalfem.meshes.arrays import show
from goalfem.meshes.distribution import with_ghosts
from goalfem.meshes.domain import Domain
from goalfem.meshes.refinement import can_split, refine

_USUAL_GROWTH = {1: 4.0, 2: 4.0, 3: 4.5}
_CLOSURE = {1: 1.0, 2: 1.25, 3: 1.9}  # about how many more cells conformity takes


@dataclass(frozen=True)
class Memory:
    """What a level has learnt for the next one."""

    number: int = 0
    watches: Mapping[str, Watch] = field(default_factory=dict)
    spreads: Mapping[str, float] = field(default_factory=dict)
    shares: Mapping[str, float] = field(default_factory=dict)
    """The weight of each goal's indicators in the last marking."""
    promised: float = 1.0
    efficiency: float = 1.0
    """The reduction that refining has brought over what it promised, in logarithms."""


@dataclass(eq=False)
class MeshLevel:
    """A subclass's `solve` sets `dofs`, and calls `observe` for each goal."""

    domain: Domain
    degree: int
    settings: Settings
    memory: Memory = field(default_factory=Memory, kw_only=True)

    def __post_init__(self) -> None:
        self.dofs = 0
        self.vertices = Vertices(self.domain)
        self.indicators: dict[str, np.ndarray] = {}
        """For each goal, of the owned cells; none is negative."""
        self.halvings = np.zeros(self.domain.owned, dtype=np.int8)
        self._estimates: dict[str, Estimate] = {}
        self._tolerances: dict[str, float] = {}
        self._watches: dict[str, Watch] = {}
        self._towards = np.empty((0, self.domain.dim + 1))
        self._plan, self._obstacle, self._max_dofs = self.memory, "", 0

    @property
    def rate(self) -> float:
        """The power of the cell size at which the sum of the indicators falls, where all is smooth."""
        return 2.0 * self.degree

    def observe(
        self, name: str, estimate: Estimate, at_vertices: np.ndarray, tolerance: float
    ) -> Estimate:
        """Take a goal's indicators, and complete its estimate with what they show."""
        vertices = self.vertices
        spread = parallel.total(self.domain.comm, at_vertices[: vertices.owned])
        watch = self.memory.watches.get(name, Watch(self.degree))
        watch = self._watches[name] = watch.updated(vertices, at_vertices, estimate.floor)
        doubt, is_hopeless = watch.verdict(spread, float(self.domain.extent.max()))
        if is_hopeless:
            self._obstacle = f'The goal "{name}" has no error bar: {doubt}.'
        self.indicators[name], self._tolerances[name] = vertices.to_cells(at_vertices), tolerance
        self._estimates[name] = replace(
            estimate,
            spread=spread,
            unseen=estimate.unseen + watch.unseen(),
            doubt=estimate.doubt or doubt,
            peak=watch.spots[0].indicator if watch.spots else 0.0,
        )
        return self._estimates[name]

    def mark(self, reductions: Mapping[str, float], max_dofs: int) -> None:
        comm, dim, self._max_dofs = self.domain.comm, self.domain.dim, max_dofs
        spreads = {name: parallel.total(comm, cells) for name, cells in self.indicators.items()}
        self._plan = Memory(self.memory.number + 1, self._watches, spreads)
        if any(spreads[name] <= self._estimates[name].floor for name in reductions):
            self.halvings[:] = 1  # the indicators show nothing: see whether that stays so
            return
        shares = {name: min(reductions[name], 1e30) / spreads[name] for name in reductions}
        combined = sum(share * self.indicators[name] for name, share in shares.items())
        assert isinstance(combined, np.ndarray)
        self._drop_unsplittable(combined)
        if self.settings.marking != "aim":
            self.halvings[:] = marking.mark(
                comm, combined, self.settings.marking, self.settings.theta
            )
            return

        efficiency = self._efficiency(spreads)
        needed = sum(shares[name] * spreads[name] for name in shares) / len(shares) ** 0.5
        room = 1 + (max_dofs / self.dofs - 1) / _CLOSURE[dim]
        growth = (1.02 if efficiency > 0.5 else 1.2, _USUAL_GROWTH[dim], min(room, 2.0**dim + 3))
        aim = marking.aim(comm, combined, dim, self.rate, needed ** (1 / efficiency), growth)
        self.halvings = aim.halvings
        rows = [
            row
            for name, share in shares.items()
            for row in self._watches[name].gradings(aim.level / share, self._tolerances[name])
        ]
        self._towards = np.reshape(rows, (-1, dim + 1))
        self._plan = replace(
            self._plan, shares=shares, promised=aim.reduction, efficiency=efficiency
        )

    def finer(self) -> Self:
        if self._obstacle:
            raise LimitReachedError(self._obstacle)
        full = f"A finer mesh would have more than max_dofs = {self._max_dofs:,} unknowns."
        if 1.08 * self.dofs > self._max_dofs:
            raise LimitReachedError(full)
        domain = refine(self.carrying(), self.halvings, self._towards)
        if domain.cell_count == self.domain.cell_count:
            raise LimitReachedError("The cells that matter are too small to be split again.")
        level = replace(self, domain=with_ghosts(domain, self.needs_ghosts), memory=self._plan)
        if level.count_unknowns() > self._max_dofs:
            raise LimitReachedError(full)
        return level

    @property
    def needs_ghosts(self) -> bool:
        return self.domain.has_ghosts

    def carrying(self) -> Domain:
        """The domain, with whatever the next level is to get from this one."""
        return self.domain

    def count_unknowns(self) -> int:
        raise NotImplementedError

    def cell_function(self, name: str, values: np.ndarray) -> fem.Function:
        function = fem.Function(self.domain.cell_space, name=name)
        function.x.array[self.domain.cell_space.dofmap.list[: self.domain.owned, 0]] = values
        function.x.scatter_forward()
        return function

    def marking_fields(self) -> dict[str, Any]:
        """`indicator` is the first goal's, and `marked` counts the halvings of each cell."""
        values = {"indicator": next(iter(self.indicators.values())), "marked": self.halvings}
        if len(self.indicators) > 1:
            values |= {f"indicator_{name}": cells for name, cells in self.indicators.items()}
        return {name: self.cell_function(name, cells) for name, cells in values.items()}

    def _efficiency(self, spreads: Mapping[str, float]) -> float:
        memory = self.memory
        if memory.promised < 1.3:
            return memory.efficiency
        before, now = (
            sum(share * sums[name] for name, share in memory.shares.items())
            for sums in (memory.spreads, spreads)
        )
        return float(np.clip(np.log(before / now) / np.log(memory.promised), 0.25, 1.25))

    def _drop_unsplittable(self, indicators: np.ndarray) -> None:
        """Leave out the cells that are as small as can be, and give up if they hold the error."""
        domain, comm = self.domain, self.domain.comm
        small = np.flatnonzero(self.vertices.volumes < (1e-10 * domain.reach) ** domain.dim)
        small = small[~can_split(domain.corners[small])]
        if parallel.total(comm, indicators[small]) > 0.15 * parallel.total(comm, indicators):
            worst = [(indicators[c], tuple(domain.corners[c, 0])) for c in small]
            point = max(comm.allgather(max(worst, default=(0.0, ()))))[1]
            self._obstacle = self._obstacle or (
                f"The cells at {show(np.array(point))} are too small to be split again in "
                "floating point. Coordinates are finest at the origin: put the singularity there."
            )
        else:
            indicators[small] = 0
