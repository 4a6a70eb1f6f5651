#!/usr/bin/env bash
# One solve.
# Submit it from the folder for the results: sbatch solve.slurm
# Run jobs/local.sh once on the login node first, with the same modules loaded.
# ---- Edit from here ----
#SBATCH --job-name=parcm-solve
#SBATCH --ntasks=64
#SBATCH --mem-per-cpu=2G
#SBATCH --time=00:30:00
# module load openmpi petsc
python=${PARCM_HOME:-$HOME/parcm}/.venv/bin/python
read -ra problem <<<"${PARCM_PROBLEM:---box 16 --solver iterative}"
# mpirun where there is one, else srun; -K ends the job when one rank dies. Your site may need srun's --mpi=pmix.
read -ra launcher <<<"${PARCM_LAUNCHER:-$(command -v mpirun >/dev/null && echo mpirun || echo srun -K)}"
# ---- to here ----

set -euo pipefail
ranks=$SLURM_NTASKS
"${launcher[@]}" -n "$ranks" "$python" -m parcm.solve "${problem[@]}" --json solve.json --output solve.pvtu
