#!/bin/bash
# sbatch job.slurm problem.toml [OPTIONS], from an environment in which goalfem runs.
# Submit it again to go on where the time limit stopped it.
#SBATCH --job-name=goalfem
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=16
#SBATCH --time=01:00:00
# SIGTERM two minutes before the limit lets the ranks stop together.
#SBATCH --signal=TERM@120
set -euo pipefail

# Use a DOLFINx built for the cluster's MPI. "srun --mpi=list" shows the ways to start it.
srun goalfem solve "$@" --resume
