#!/usr/bin/env bash
# Installs what is missing, then runs parcm.solve under mpirun.
# Usage: jobs/local.sh [RANKS] [solve's arguments]
set -euo pipefail
# shellcheck source=jobs/setup.sh
source "$(dirname "$0")/setup.sh"
ranks=2
if [[ ${1:-} =~ ^[0-9]+$ ]]; then
    ranks=$1
    shift
fi
exec mpirun -n "$ranks" "$PYTHON" -m parcm.solve "$@"
