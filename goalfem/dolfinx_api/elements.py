"""Basix's elements for UFL."""

from functools import cache, cached_property

from goalfem.typing import Element


def keeping_its_cell(element: Element) -> Element:
    """Basix builds a new UFL cell whenever it is asked, which is 2% of a small run."""
    kind: type = type(element)
    element.__class__ = _with_cached_cell(kind)
    return element


@cache
def _with_cached_cell(kind: type) -> type:
    built = vars(next(each for each in kind.__mro__ if "cell" in vars(each)))["cell"]
    return type(kind.__name__, (kind,), {"cell": cached_property(built.fget)})
