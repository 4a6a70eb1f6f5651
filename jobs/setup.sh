# shellcheck shell=bash
# Sourced by the other scripts: makes .venv, installs what is missing, and sets $PYTHON, $ROOT and $LAUNCHER.
#
# Where MPI and petsc4py are there already, as on a cluster, they are used and no root is needed. Set
# PARCM_PYTHON to the Python that has them if it is not the first on the PATH. Otherwise Debian's are installed,
# or, where apt cannot be used, .venv is a conda environment made from environment.yml.

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
PYTHON=$ROOT/.venv/bin/python
DEBIAN_PACKAGES=(python3-petsc4py-real python3-petsc4py python3-slepc4py-real python3-slepc4py python3-mpi4py
    python3-venv openmpi-bin libopenblas0-pthread ca-certificates gcc libc6-dev)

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

refuse() {
    echo "parcm: error: $*" >&2
    exit 2
}

same_text() { # FILE COPY: a bare system may lack cmp
    [ -e "$2" ] && [ "$(<"$1")" = "$(<"$2")" ]
}

has_debian_packages() {
    local installed
    installed=$(dpkg-query -W -f '${Status}\n' "${DEBIAN_PACKAGES[@]}" 2>/dev/null | grep -c 'ok installed')
    [ "$installed" = ${#DEBIAN_PACKAGES[@]} ]
}

can_use_apt() { # [SUDO'S OPTIONS]
    command -v apt-get >/dev/null && { [ "$(id -u)" = 0 ] || sudo "$@" true 2>/dev/null; }
}

find_conda() { # In a shell they are often functions, and then only these variables lead to the programs.
    local name
    for name in micromamba mamba conda "${MAMBA_EXE:-}" "${CONDA_EXE:-}"; do
        type -P "$name" && return
    done
    return 1
}

install_debian_packages() {
    local as_root=()
    [ "$(id -u)" = 0 ] || as_root=(sudo)
    echo "parcm: installing ${DEBIAN_PACKAGES[*]}"
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends "${DEBIAN_PACKAGES[@]}" >/dev/null
}

make_venv() { # BASE FOLDERS: on top of the Python BASE, and seeing the packages in FOLDERS, which has one on each line
    local site folder
    "$1" -m venv --clear --system-site-packages "$ROOT/.venv"
    site=$("$PYTHON" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
    while read -r folder; do
        "$PYTHON" -c 'import sys; f = sys.argv[1]; f in sys.path or print(f)' "$folder"
    done <<<"$2" >"$site/parcm-petsc.pth.new"
    mv "$site/parcm-petsc.pth.new" "$site/parcm-petsc.pth"
}

make_venv_on() { # BASE: a Python that has PETSc
    local folders
    # The base may be a virtual environment or lean on PYTHONPATH, and a new one inherits neither.
    folders=$("$1" -c 'import importlib.util as u, pathlib as p
specs = filter(None, map(u.find_spec, ["numpy", "mpi4py", "petsc4py", "slepc4py"]))
print(*dict.fromkeys(p.Path(spec.origin).parents[1] for spec in specs), sep="\n")')
    make_venv "$1" "$folders"
}

make_debian_venv() {
    local folders
    has_debian_packages || install_debian_packages
    # Debian finds these only through PETSC_DIR and SLEPC_DIR, or with the development packages.
    folders=$(dpkg-query -W -f '${Status} ${Package}\n' 'python3-petsc4py-real*' 'python3-slepc4py-real*' |
        awk '/ok installed/ {print $NF}' | xargs dpkg -L | grep -E '/(petsc|slepc)dir/.*/dist-packages$')
    make_venv /usr/bin/python3 "$folders"
}

make_conda_environment() {
    local conda
    conda=$(find_conda) || refuse "$ROOT/.venv does not match environment.yml. Put micromamba, mamba or conda on the PATH."
    echo "parcm: installing MPI, PETSc and Python from conda-forge in $ROOT/.venv, with $conda"
    rm -rf "$ROOT/.venv"
    # Older condas have no --yes for this command, and add their makers' channel where none is configured.
    if ! CONDA_CHANNELS=conda-forge CONDA_ALWAYS_YES=true MAMBA_ALWAYS_YES=true \
        "$conda" env create --quiet --prefix "$ROOT/.venv" --file "$ROOT/environment.yml"; then
        rm -rf "$ROOT/.venv"
        refuse "$conda could not install environment.yml. It needs to reach conda-forge, and some 3 GB of disk."
    fi
    cp "$ROOT/environment.yml" "$ROOT/.venv/environment.yml"
}

is_conda_environment() {
    [ -d "$ROOT/.venv/conda-meta" ]
}

make_environment() {
    local base=${PARCM_PYTHON:-python3}
    if has_launcher && has_modules "$base" petsc4py mpi4py ensurepip; then
        make_venv_on "$base"
    elif [ -n "${PARCM_PYTHON:-}" ]; then
        refuse "PARCM_PYTHON=$PARCM_PYTHON lacks petsc4py, mpi4py or venv, or neither mpirun nor srun is on the PATH." \
            "Load their modules."
    elif { has_launcher && has_debian_packages; } || can_use_apt --non-interactive; then
        make_debian_venv
    elif [ -e "$ROOT/.venv/pyvenv.cfg" ]; then
        # Modules that were forgotten once must not cost the user the cluster's own MPI for good.
        refuse "$ROOT/.venv was made on an MPI and a PETSc that are not there now." \
            "Load their modules, or remove that folder to start afresh."
    elif find_conda >/dev/null; then
        make_conda_environment
    elif [ -t 0 ] && can_use_apt; then # sudo may ask for a password
        make_debian_venv
    else
        refuse "there is no Python with mpi4py and petsc4py, or no mpirun or srun, and apt cannot be used." \
            "Load their modules, or set PARCM_PYTHON, or put micromamba, mamba or conda on the PATH."
    fi
}

prepare_environment() {
    if is_conda_environment; then
        same_text "$ROOT/environment.yml" "$ROOT/.venv/environment.yml" || make_conda_environment
    elif ! { has_launcher && has_modules "$PYTHON" petsc4py mpi4py pip; }; then
        make_environment
    fi
    if is_conda_environment; then
        export PATH=$ROOT/.venv/bin:$PATH # for its mpirun and its C compiler
    fi
}

install_parcm() { # [EXTRAS]
    local stamp=$ROOT/.venv/installed${1:-} kernel=$ROOT/parcm/basics/lanes.c numpy
    local options=(--quiet --disable-pip-version-check)
    if ! { same_text "$ROOT/pyproject.toml" "$stamp" && same_text "$kernel" "$stamp.c"; }; then
        # petsc4py is compiled against the numpy that came with it, so pip must not replace that one.
        numpy=$("$PYTHON" -c 'import numpy; print("numpy==" + numpy.__version__)')
        if is_conda_environment; then
            options+=(--no-build-isolation) # it has setuptools, so pip need download nothing
        fi
        echo "parcm: installing Python packages in $ROOT/.venv"
        "$PYTHON" -m pip install "${options[@]}" --editable "$ROOT${1:+[$1]}" "$numpy"
        cp "$kernel" "$stamp.c"
        cp "$ROOT/pyproject.toml" "$stamp"
    fi
}

# Standard output is kept for results.
prepare_environment >&2
install_parcm "${PARCM_EXTRAS:-}" >&2
# Without -K, srun leaves the other ranks waiting when one dies.
read -ra LAUNCHER <<<"${PARCM_LAUNCHER:-$(command -v mpirun >/dev/null && echo mpirun || echo srun -K)}"
