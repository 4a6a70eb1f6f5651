#!/usr/bin/env bash
# A 3D convergence study. If the wall time ends it, submit it again: finished levels are kept.
# Submit it from the folder for the results: sbatch study.slurm
# Run jobs/local.sh once on the login node first, with the same modules loaded.
# ---- Edit from here ----
#SBATCH --job-name=parcm-study
#SBATCH --ntasks=64
#SBATCH --mem-per-cpu=2G
#SBATCH --time=02:00:00
# module load openmpi petsc
python=${PARCM_HOME:-$HOME/parcm}/.venv/bin/python
read -ra problem <<<"${PARCM_PROBLEM:---box 1 2 4 8 16 --exact sin(5*x)*sin(5*y)*sin(5*z)}"
# mpirun where there is one, else srun; -K ends the job when one rank dies. Your site may need srun's --mpi=pmix.
read -ra launcher <<<"${PARCM_LAUNCHER:-$(command -v mpirun >/dev/null && echo mpirun || echo srun -K)}"
# ---- to here ----

set -euo pipefail
ranks=$SLURM_NTASKS
"${launcher[@]}" -n "$ranks" "$python" -m parcm.study "${problem[@]}" \
    --json study.json --csv study.csv --latex study.tex --plot study.pdf
