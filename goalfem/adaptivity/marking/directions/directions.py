"""What the planner asks about thin cells, in the order in which it does.

Each cell's error is split into a part along its slabs, which bisecting the macro cell reduces, and
a part across each, which one more cut reduces. The planner then aims for equal errors in all.
"""

import numpy as np

from goalfem import parallel
from goalfem.adaptivity.marking.directions import ridges
from goalfem.adaptivity.marking.directions.draft import Draft
from goalfem.adaptivity.marking.directions.errors import Errors
from goalfem.adaptivity.marking.directions.fronts import follow_fronts
from goalfem.adaptivity.marking.directions.slabs import SlabMarking
from goalfem.adaptivity.marking.directions.walls import begin_walls
from goalfem.meshes.core.layering import Towards
from goalfem.meshes.refinement.refine import among
from goalfem.typing import BoolArray, FloatArray


class Directions:
    """It begins the layers that it finds, and any at the `demanded` cells. It is collective.

    Unless it `is_hopeful`, fronts stay as they are, and new cuts are not trusted to take an error.
    """

    def __init__(
        self,
        errors: Errors,
        degree: int,
        is_hopeful: bool = True,
        demanded: BoolArray | None = None,
    ) -> None:
        self.is_hopeful = is_hopeful
        self._errors, self._degree, self._macro = errors, degree, errors.seen.macro
        self.draft = draft = Draft(errors.seen.features)
        slabs = errors.seen.slabs
        self._slabs = None if slabs is None else SlabMarking(draft, errors, slabs)
        self._is_singular = np.zeros(len(errors.cells), dtype=bool)
        begin_walls(draft, errors, degree, demanded)
        if degree > 1:  # bisection alone gives linear elements their full rate along an edge
            ridges.singular_edges(draft, errors)
        halvings = follow_fronts(draft, errors) if is_hopeful else np.zeros(len(self._macro))
        self.halvings = halvings[self._macro.parents]
        """Those of the owned cells that curved fronts need."""

    def share_begun(self, of_cells: FloatArray) -> float:
        """The share of these values that lies in new layers."""
        comm, begun = self._macro.domain.comm, of_cells[self.draft.is_begun[self._macro.parents]]
        return parallel.total(comm, begun) / (parallel.total(comm, of_cells) or 1.0)

    def grade(self, rows: FloatArray) -> FloatArray:
        """Plan for corners, edges and tails. Gives those singular vertices that are left."""
        rows = ridges.singular_vertices(self.draft, self._errors, rows)
        ridges.hidden_corners(self.draft, self._errors, self._degree)
        self._is_singular = ridges.ends_of_layers(self.draft, self._errors)
        if self._slabs is not None:
            self._slabs.cut_tails()
        return rows

    def split(self, graded: FloatArray) -> FloatArray:
        """The errors (direction, owned cell): along the slabs, and then across each of `Towards`.

        There is none at the `graded` vertices; nor where new cuts should take it.
        """
        macro, errors, is_hopeful = self._macro, self._errors, self.is_hopeful
        is_graded = np.zeros(len(macro.domain.points), dtype=bool)
        is_graded[among(macro.domain.points, graded)] = True
        is_taken = self.draft.is_begun & is_hopeful | is_graded[macro.vertices].any(axis=1)
        left = errors.cells * ~(self._is_singular & is_hopeful)
        shares = macro.sums(left) / np.maximum(macro.sums(errors.cells), 1e-300)
        along = (errors.along * shares * ~is_taken / macro.sizes)[macro.parents]
        if self._slabs is None:
            return along[None]
        across = errors.across * shares[macro.parents]
        across[Towards.FRONTS] *= ~(self.draft.is_begun & is_hopeful)[macro.parents]
        return np.vstack([along, self._slabs.evened(across)])

    def cut_further(self, halvings: FloatArray) -> None:
        """By halvings in the shape of `split`."""
        if self._slabs is not None:
            self._slabs.cut_further(halvings[1:])
