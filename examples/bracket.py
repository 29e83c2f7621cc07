"""A steel bracket from a geometry file: its deflection under 1000 N, and the wall's force."""

from math import pi
from pathlib import Path

import goalfem
from goalfem import Dirichlet, Flux, Mean, Reaction

bracket = goalfem.read_mesh(Path(__file__).with_name("bracket.geo"), size=12)
bore_area = 2 * pi * 7 * 10
conditions = [Dirichlet([0, 0, 0], on="wall"), Flux([0, -1000 / bore_area, 0], on="hole")]
problem = goalfem.elasticity(bracket, conditions, young=210e3, poisson=0.3)

# Refinement follows the true cylinders, and the error bars cover what is left of their error.
goals = {
    "deflection": Mean("-u[1]", on="hole", rtol=2e-2),
    "force": Reaction("wall", component=1, tol=0.1),
}
result = goalfem.solve(problem, goals, degree=1)

if bracket.comm.rank == 0:
    for name, answer in result.goals.items():
        print(f"{name} = {answer.value:.6g} +- {answer.error:.1e}")
