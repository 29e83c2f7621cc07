"""Goals, dual problems, estimates, marking, the error bar and the adaptive loop."""

from mpi4py import MPI  # noqa: F401 (the bundled DOLFINx needs it first)
