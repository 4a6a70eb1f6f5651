#!/usr/bin/env bash
# Installs what is missing, then runs the linter, the type checker, and the tests on 1 and 3 ranks.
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
# Tests marked mpi hold for any rank count. The others run serially, and some launch mpirun themselves.
timeout 1500 "$PYTHON" -m pytest -q --with-mpi --numprocesses 2
echo "MPI tests on 3 ranks"
timeout 900 mpirun -n 3 "$PYTHON" -m pytest -q -x --only-mpi -m mpi
