"""Draws docs/exponential.png: the true error on l-shape, with a rising and a fixed degree."""

import sys
from pathlib import Path

import goalfem
from goalfem.reports.plots import Curve, Plot, image

ROOT = Path(__file__).parents[1]
HEAT, UNCERTAINTY = 0.214075802686, 2e-12  # from benchmarks/problems/goals.csv


def main() -> int:
    case, curves = goalfem.load(ROOT / "examples" / "l-shape.toml"), []
    for degree, label in ((None, "rising degree"), (2, "degree 2")):
        result = goalfem.solve(case.problem, case.goals, tol=1e-11, degree=degree, max_dofs=400_000)
        errors = [abs(step.goals["heat"].value - HEAT) for step in result.steps]
        for step, error in zip(result.steps, errors, strict=True):
            print(f"{label}: degree {step.degree}, {step.dofs:,} unknowns, error {error:.1e}")
        curves.append(Curve([step.dofs ** (1 / 3) for step in result.steps], errors, label))
    levels = [(UNCERTAINTY, "uncertainty of the reference")]
    plot = Plot(curves, "cube root of the unknowns", "true error", xscale="linear", levels=levels)
    (ROOT / "docs" / "exponential.png").write_bytes(image(plot))
    return 0


if __name__ == "__main__":
    sys.exit(main())
