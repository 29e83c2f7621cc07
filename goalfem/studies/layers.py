"""−ε²Δu + u = 0 in the unit square, with u = 1 on its boundary. The goal is the flux through that
boundary, which is 4ε − 16ε²/π but for terms in exp(−1/ε). Each solve is timed when it is repeated,
so that no compiling counts.
"""

import math
import time
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import NamedTuple

from goalfem.adaptivity.goals.reaction import Reaction
from goalfem.adaptivity.loop import solve
from goalfem.meshes.domain import Domain
from goalfem.meshes.generation.grids import grid, tensor_grid
from goalfem.meshes.generation.layer_adapted import shishkin
from goalfem.output.study_report import Report
from goalfem.reports.plots import Curve, Plot
from goalfem.reports.tables import Column, Table
from goalfem.solvers.discrete.solve import solve_once
from goalfem.solvers.equations.diffusion import diffusion
from goalfem.solvers.forms.compilation import integrate
from goalfem.solvers.problem import Dirichlet, Problem
from goalfem.studies.parameters import Parameter

PARAMETERS = {
    # Above the upper limit, the terms that the true value leaves out would exceed 1e-14.
    "epsilon": Parameter((1e-2, 1e-4, 1e-6, 1e-8), "the layers' width", least=1e-10, most=0.03),
    "rtol": Parameter(1e-6, "the adaptive runs' tolerance", above=0, most=0.1),
    "max_dofs": Parameter(100_000, "their limit on unknowns", least=2000, most=1e8),
    "n": Parameter(32, "the Shishkin mesh's cells along a side", least=4, most=1e3, multiple_of=4),
    "degree": Parameter(3, "its degree", least=1, most=8),
}
THIN, SHAPES, SHISHKIN = "anisotropic", "shape-preserving", "Shishkin"


class Outcome(NamedTuple):
    value: float
    dofs: int
    degree: int
    bar: float | None = None
    status: str = ""


def run(
    report: Report, *, epsilon: tuple[float, ...], rtol: float, max_dofs: int, n: int, degree: int
) -> None:
    """Only the Shishkin mesh is told the width. The other two start from a grid of 4 by 4."""
    methods: dict[str, Callable[[float], Outcome]] = {
        THIN: partial(_adapted, report, rtol, max_dofs, True),
        SHAPES: partial(_adapted, report, rtol, max_dofs, False),
        SHISHKIN: partial(_on_shishkin_mesh, report, n, degree),
    }
    rows: dict[str, list[dict[str, float | None]]] = {name: [] for name in methods}
    listed = []
    for (name, method), eps in product(methods.items(), sorted(epsilon, reverse=True)):
        report.stage(f"{name}, ε = {eps:g}")
        method(eps)
        began, found, true = time.perf_counter(), method(eps), 4 * eps - 16 * eps**2 / math.pi
        row = {"epsilon": eps, "dofs": found.dofs, "degree": found.degree}
        row |= {"seconds": report.comm.bcast(time.perf_counter() - began)}
        errors = {"error": abs(found.value / true - 1), "bar": found.bar and found.bar / true}
        rows[name].append({**row, **errors})
        listed.append({"mesh": name, **rows[name][-1], "status": found.status})
    columns = [
        Column("mesh"),
        Column("epsilon", "ε", "g"),
        Column("dofs", "unknowns", ",d"),
        Column("degree"),
        Column("seconds", "seconds", ".2f"),
        Column("error", "true error", ".1e"),
        Column("bar", "error bar", ".1e"),
        Column("status"),
    ]
    report.table(Table(columns, listed, "The flux, with relative errors", blocks=("mesh",)))

    def panel(key: str, label: str) -> Plot:
        curves = [
            Curve([row["epsilon"] for row in own], [row[key] for row in own], name)
            for name, own in rows.items()
        ]
        return Plot(curves, "ε", label, levels=[(rtol, "tolerance")] * (key == "error"))

    labels = {"error": "true relative error", "dofs": "unknowns", "seconds": "seconds"}
    panels = [panel(key, label) for key, label in labels.items()]
    report.plot("epsilon", *panels, caption="Error and cost against the layers' width.", columns=3)
    for name, own in rows.items():
        worst, most = (max(row[key] or 0 for row in own) for key in ("error", "dofs"))
        report.conclude(
            f"On {name} meshes the true error is at most {worst:.1e}, on up to {most:,} unknowns."
        )


def _problem(domain: Domain, eps: float) -> Problem:
    return diffusion(domain, [Dirichlet(1)], conductivity=eps**2, reaction=1)


def _adapted(report: Report, rtol: float, max_dofs: int, anisotropic: bool, eps: float) -> Outcome:
    problem = _problem(grid([4, 4], comm=report.comm), eps)
    result = solve(problem, Reaction(), rtol=rtol, max_dofs=max_dofs, anisotropic=anisotropic)
    return Outcome(result.value, result.dofs, result.steps[-1].degree, result.error, result.status)


def _on_shishkin_mesh(report: Report, n: int, degree: int, eps: float) -> Outcome:
    """The flux equals the integral of u, in the discrete problem too."""
    domain = tensor_grid([shishkin(n, eps, "both", sigma=degree + 1)] * 2, comm=report.comm)
    u = solve_once(_problem(domain, eps), degree=degree)
    return Outcome(
        integrate(u * domain.dx()), u.function_space.dofmap.index_map.size_global, degree
    )
