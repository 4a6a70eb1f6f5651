#!/usr/bin/env bash
# Installs what is missing, then builds the manual into build/site. Any warning fails it.
set -euo pipefail
PARCM_EXTRAS="docs"
# shellcheck source=jobs/setup.sh
source "$(dirname "$0")/setup.sh"
cd "$ROOT"
# Sphinx repeats no warning for a page that it has cached, and removes no page that is gone.
rm -rf build/site build/doctrees
"$PYTHON" -m sphinx --quiet --fail-on-warning --conf-dir docs/site --doctree-dir build/doctrees . build/site
echo "parcm: the manual is at $ROOT/build/site/index.html"
