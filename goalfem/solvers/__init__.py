"""Equations as UFL forms, and the solvers for them."""

from mpi4py import MPI  # noqa: F401 (the bundled DOLFINx needs it first)
