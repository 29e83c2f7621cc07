"""Formulas: parsed from text, translated to UFL, and evaluated at points or over boxes."""

from mpi4py import MPI  # noqa: F401 (the bundled DOLFINx needs it first)
