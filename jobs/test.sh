#!/usr/bin/env bash
# Installs what is missing, then runs the linter, the type checker, and the tests: those marked mpi on 1 and on 3 ranks.
set -euo pipefail
# Exported, so that the scripts that the tests run find this installation and do not make another.
export PARCM_EXTRAS="test"
# shellcheck source=jobs/setup.sh
source "$(dirname "$0")/setup.sh"
cd "$ROOT"
# The test across two hosts makes them of network namespaces.
if [ "$(id -u)" = 0 ] && ! command -v ip >/dev/null && command -v apt-get >/dev/null; then
    apt-get update -qq && apt-get install -y -qq --no-install-recommends iproute2 >/dev/null
fi
"$PYTHON" -m ruff check .
"$PYTHON" -m ruff format --check --quiet .
"$PYTHON" -m mypy

# Several jobs share the cores, so their ranks must not be bound, and must yield when idle.
export OMPI_MCA_hwloc_base_binding_policy=none OMPI_MCA_mpi_yield_when_idle=1
# The tests start hundreds of processes. Spare each the search for a fast network, and the compiling of parcm.
export OMPI_MCA_pml=ob1
unset PYTHONDONTWRITEBYTECODE

echo "Tests that are serial, or launch mpirun themselves"
# One worker more than two cores hold, since a failing job spends seconds asleep.
timeout -k 5 1500 "$PYTHON" -m pytest -q --numprocesses 3 -m "not mpi"

echo "MPI tests on 1 rank"
timeout -k 5 900 "$PYTHON" -m pytest -q --numprocesses 2 --only-mpi -m mpi

echo "MPI tests on 3 ranks"
# Three ranks cannot load two cores evenly, so two jobs each take half of the tests and half of the cores.
on_three_ranks() { # HALF
    local output status=0
    output=$(timeout -k 5 900 mpirun -n 3 "$PYTHON" -m pytest -q -x --only-mpi -m mpi --half "$1" 2>&1) || status=$?
    echo "$output"
    return "$status"
}
on_three_ranks 0 &
first=$!
status=0
on_three_ranks 1 || status=$?
wait "$first"
exit "$status"
