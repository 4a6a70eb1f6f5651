# shellcheck shell=bash
# Sourced by the other scripts: makes .venv, installs what is missing, and sets $PYTHON, $ROOT and $LAUNCHER.
#
# Where MPI and petsc4py are there already, as on a cluster, they are used and no root is needed. Set
# PARCM_PYTHON to the Python that has them if it is not the first on the PATH. Otherwise Debian's are installed.

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
PYTHON=$ROOT/.venv/bin/python

# Open MPI 4 and 5 refuse root, and more ranks than cores, unless told.
if [ "$(id -u)" = 0 ]; then
    export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
fi
export OMPI_MCA_rmaps_base_oversubscribe=${OMPI_MCA_rmaps_base_oversubscribe:-1}
export PRTE_MCA_rmaps_default_mapping_policy=${PRTE_MCA_rmaps_default_mapping_policy:-:oversubscribe}

has_launcher() {
    [ -n "${PARCM_LAUNCHER:-}" ] || command -v mpirun >/dev/null || command -v srun >/dev/null
}

has_modules() { # PYTHON MODULE...: finds them without importing them, which would start MPI
    "$1" -c 'import importlib.util as u, sys; sys.exit(not all(map(u.find_spec, sys.argv[1:])))' "${@:2}" 2>/dev/null
}

install_debian_packages() {
    local packages=(python3-petsc4py-real python3-petsc4py python3-slepc4py-real python3-slepc4py python3-mpi4py
        python3-venv openmpi-bin libopenblas0-pthread ca-certificates gcc libc6-dev)
    local as_root=()
    if ! command -v apt-get >/dev/null; then
        echo "parcm needs mpirun or srun, and a Python with mpi4py and petsc4py. Load their modules, or set PARCM_PYTHON." >&2
        exit 2
    fi
    if [ "$(dpkg-query -W -f '${Status}\n' "${packages[@]}" 2>/dev/null | grep -c 'ok installed')" = ${#packages[@]} ]; then
        return
    fi
    [ "$(id -u)" = 0 ] || as_root=(sudo)
    echo "parcm: installing ${packages[*]}"
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${packages[@]}" >/dev/null
}

make_environment() {
    local base=${PARCM_PYTHON:-python3} site folders
    if has_launcher && has_modules "$base" petsc4py mpi4py ensurepip; then
        # The base may be a virtual environment or lean on PYTHONPATH, and a new one inherits neither.
        folders=$("$base" -c 'import importlib.util as u, pathlib as p
specs = filter(None, map(u.find_spec, ["numpy", "mpi4py", "petsc4py", "slepc4py"]))
print(*dict.fromkeys(p.Path(spec.origin).parents[1] for spec in specs), sep="\n")')
    elif [ -n "${PARCM_PYTHON:-}" ]; then
        echo "PARCM_PYTHON=$PARCM_PYTHON lacks petsc4py, mpi4py or venv, or neither mpirun nor srun is on the PATH. Load their modules." >&2
        exit 2
    else
        install_debian_packages
        base=/usr/bin/python3
        # Debian finds these only through PETSC_DIR and SLEPC_DIR, or with the development packages.
        folders=$(dpkg-query -W -f '${Status} ${Package}\n' 'python3-petsc4py-real*' 'python3-slepc4py-real*' |
            awk '/ok installed/ {print $NF}' | xargs dpkg -L | grep -E '/(petsc|slepc)dir/.*/dist-packages$')
    fi
    "$base" -m venv --clear --system-site-packages "$ROOT/.venv"
    site=$("$PYTHON" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
    while read -r folder; do
        "$PYTHON" -c 'import sys; f = sys.argv[1]; f in sys.path or print(f)' "$folder"
    done <<<"$folders" >"$site/parcm-petsc.pth.new"
    mv "$site/parcm-petsc.pth.new" "$site/parcm-petsc.pth"
}

install_parcm() { # [EXTRAS]
    local stamp=$ROOT/.venv/installed${1:-} kernel=$ROOT/parcm/basics/lanes.c numpy
    if ! { has_launcher && has_modules "$PYTHON" petsc4py mpi4py pip; }; then
        make_environment
    fi
    if ! { cmp -s "$ROOT/pyproject.toml" "$stamp" && cmp -s "$kernel" "$stamp.c"; }; then
        # petsc4py is compiled against the numpy that came with it, so pip must not replace that one.
        numpy=$("$PYTHON" -c 'import numpy; print("numpy==" + numpy.__version__)')
        echo "parcm: installing Python packages in $ROOT/.venv"
        "$PYTHON" -m pip install --quiet --disable-pip-version-check --editable "$ROOT${1:+[$1]}" "$numpy"
        cp "$kernel" "$stamp.c"
        cp "$ROOT/pyproject.toml" "$stamp"
    fi
}

# Standard output is kept for results.
install_parcm "${PARCM_EXTRAS:-}" >&2
# Without -K, srun leaves the other ranks waiting when one dies.
read -ra LAUNCHER <<<"${PARCM_LAUNCHER:-$(command -v mpirun >/dev/null && echo mpirun || echo srun -K)}"
