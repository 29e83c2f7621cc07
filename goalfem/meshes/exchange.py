"""Values on their way between the rank that owns them and the ranks that hold them as ghosts."""

from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import la


class Exchange:
    """For a DOLFINx index map. All ranks must call its methods together."""

    def __init__(self, numbers: Any, block: int = 1) -> None:
        self._numbers, self._block = numbers, block
        self._owned = numbers.size_local * block
        self.known = self._owned + numbers.num_ghosts * block
        self._is_alone = numbers.comm.size == 1

    def with_ghosts(self, owned: np.ndarray) -> np.ndarray:
        if self._is_alone:
            return owned
        self._vector.array[: self._owned] = owned
        self._vector.scatter_forward()
        return self._vector.array.copy()

    def summed(self, known: np.ndarray) -> np.ndarray:
        """The owned entries, each with the values of its ghosts added."""
        if self._is_alone:
            return known
        self._vector.array[:] = known
        self._vector.scatter_reverse(la.InsertMode.add)
        return self._vector.array[: self._owned].copy()

    def shared(self, known: np.ndarray) -> np.ndarray:
        """The same sums, for the ghosts too."""
        return self.with_ghosts(self.summed(known))

    @cached_property
    def _vector(self) -> la.Vector:
        """Making one takes longer than using it, since it sets up communicators."""
        return la.vector(self._numbers, self._block)
