#!/usr/bin/env bash
# Reproduces the six tables of the paper at their full sizes, into paper-results/.
# Usage: jobs/paper.sh [RANKS] [study's arguments]
set -euo pipefail
# shellcheck source=jobs/setup.sh
source "$(dirname "$0")/setup.sh"
mkdir -p paper-results
for problem in "$ROOT"/examples/paper/*.toml; do
    name=$(basename "$problem" .toml)
    out=paper-results/$name
    echo "== $name"
    "${LAUNCHER[@]}" -n "${1:-2}" "$PYTHON" -m parcm.study "$problem" \
        --json "$out.json" --csv "$out.csv" --latex "$out.tex" --plot "$out.pdf" "${@:2}"
done
