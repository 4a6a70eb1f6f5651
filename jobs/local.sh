#!/usr/bin/env bash
# Installs what is missing, then runs parcm.solve under mpirun, or srun where there is none.
# Usage: jobs/local.sh [RANKS] [solve's arguments]
set -euo pipefail
# shellcheck source=jobs/setup.sh
source "$(dirname "$0")/setup.sh"
ranks=2
if [[ ${1:-} =~ ^[0-9]+$ ]]; then
    ranks=$1
    shift
fi
if [ "${LAUNCHER[0]}" = srun ] && [ -z "${SLURM_JOB_ID:-}${PARCM_LAUNCHER:-}" ]; then
    echo "parcm: there is no mpirun and this is no Slurm job, so it runs on one rank" >&2
    exec "$PYTHON" -m parcm.solve "$@"
fi
exec "${LAUNCHER[@]}" -n "$ranks" "$PYTHON" -m parcm.solve "$@"
