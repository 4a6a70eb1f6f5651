#!/usr/bin/env bash
# Strong scaling: one problem on all ranks, then on half as many, down to an eighth.
# Submit it from the folder for the results: sbatch scaling.slurm
# Run jobs/local.sh once on the login node first, with the same modules loaded.
# ---- Edit from here ----
#SBATCH --job-name=parcm-scaling
#SBATCH --ntasks=128
#SBATCH --mem-per-cpu=2G
#SBATCH --time=02:00:00
# module load openmpi petsc
python=${PARCM_HOME:-$HOME/parcm}/.venv/bin/python
read -ra problem <<<"${PARCM_PROBLEM:---box 16 --solver iterative}"
# mpirun where there is one, else srun; -K ends the job when one rank dies. Your site may need srun's --mpi=pmix.
read -ra launcher <<<"${PARCM_LAUNCHER:-$(command -v mpirun >/dev/null && echo mpirun || echo srun -K)}"
# ---- to here ----

set -euo pipefail
ranks=$SLURM_NTASKS
for ((n = ranks; n >= 1 && 8 * n >= ranks; n /= 2)); do
    "${launcher[@]}" -n "$n" "$python" -m parcm.solve "${problem[@]}" --json "scaling-$n.json" -log_view ":scaling-$n.log"
done
