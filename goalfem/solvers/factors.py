"""Direct solvers."""

from typing import Any

from petsc4py import PETSc

# Up to these sizes, by dimension, MUMPS's own choice of nested dissection takes longer to find
# than it saves: in 2D, three times as long as all the rest.
_MINIMUM_DEGREE_UP_TO = {1: float("inf"), 2: 1_500_000, 3: 15_000}
_MINIMUM_DEGREE = 6  # approximate, and with dense rows set aside


def use_factors(pc: Any, symmetric: bool) -> None:
    """Make `pc` a direct solver."""
    available = (p for p in ("mumps", "superlu_dist") if PETSc.Sys.hasExternalPackage(p))
    package = next(available, "petsc")
    pc.setType("cholesky" if symmetric and package == "mumps" else "lu")
    pc.setFactorSolverType(package)


def ordering(dim: int, size: int, prefix: str = "") -> dict[str, object]:
    """The default options that order so many unknowns for a direct solver."""
    is_small = size <= _MINIMUM_DEGREE_UP_TO[dim]
    return {f"{prefix}mat_mumps_icntl_7": _MINIMUM_DEGREE} if is_small else {}
