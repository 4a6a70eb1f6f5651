#!/usr/bin/env bash
# Installs what is missing, then runs the linter, the type checker, and the tests on 1, 2 and 3 ranks.
set -euo pipefail
PARCM_EXTRAS="test"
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
# The tests that are not marked mpi run serially, and some launch mpirun themselves. Two such launches may share the
# cores, so their ranks must not be bound.
OMPI_MCA_hwloc_base_binding_policy=none timeout 1500 "$PYTHON" -m pytest -q --numprocesses 2 -m "not mpi"
# Those marked mpi hold for any rank count, and each runs once. Of a case for each solver, the direct one takes one rank.
timeout 900 "$PYTHON" -m pytest -q --only-mpi -m mpi --numprocesses 2 -k "direct] or direct-"
on_ranks() {
    echo "MPI tests on $1 ranks"
    timeout 900 mpirun -n "$1" "$PYTHON" -m pytest -q -x --only-mpi -m mpi -k "not direct] and not direct-" "${@:2}"
}
on_ranks 3 --ignore tests/variational
on_ranks 2 tests/variational
