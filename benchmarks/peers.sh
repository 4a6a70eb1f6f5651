#!/usr/bin/env bash
# Installs the peers in an environment of their own, then compares them with parcm.
# Usage: benchmarks/peers.sh [arguments of peers.py]
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
# shellcheck source=jobs/setup.sh
source "$root/jobs/setup.sh"
peers=$root/.peers
if [ ! -e "$peers/installed" ]; then
    "$PYTHON" -m venv "$peers"
    "$peers/bin/python" -m pip install --quiet 'numpy<2.3' fealpy==3.4.0 scikit-fem==12.0.2 ngsolve==6.2.2608 \
        sympy pypardiso
    touch "$peers/installed"
fi
exec "$PYTHON" "$root/benchmarks/peers.py" --peers "$peers/bin/python" "$@"
