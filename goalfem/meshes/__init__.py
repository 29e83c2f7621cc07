"""Meshes with named parts: shapes and files; refining, curving and balancing."""

from mpi4py import MPI  # noqa: F401 (the bundled DOLFINx needs it first)
