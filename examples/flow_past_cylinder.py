"""Drag and pressure drop of a cylinder in a channel (Schaefer and Turek's benchmark 2D-1)."""

import goalfem
from goalfem import Dirichlet, Hole, PointValue, Reaction

channel = goalfem.polygon(
    [(0, 0), (2.2, 0), (2.2, 0.41), (0, 0.41)],
    sides=["walls", "outlet", "walls", "inlet"],
    size=0.1,
    holes=[Hole("cylinder", center=(0.2, 0.2), radius=0.05)],
)
conditions = [
    Dirichlet(["1.2*y*(0.41 - y)/0.41^2", 0], on="inlet"),
    Dirichlet([0, 0], on=["walls", "cylinder"]),
]
problem = goalfem.navier_stokes(channel, conditions, viscosity=0.001)

# Both goals share one mesh and one factorisation. Each has its own tolerance and error bar.
goals = {
    "drag": Reaction("cylinder", component=0, scale=-500, tol=1e-3),
    "pressure drop": PointValue([(0.15, 0.2), (0.25, 0.2)], weights=[1, -1], of="p", tol=3e-4),
}
result = goalfem.solve(problem, goals, degree=3)

if channel.comm.rank == 0:
    for name, answer in result.goals.items():
        print(f"{name} = {answer.value:.6f} +- {answer.error:.1e}")
