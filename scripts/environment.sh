# shellcheck shell=bash
# Sourced by the scripts beside it. `use_environment EXTRAS` sets $python to an interpreter that
# can run this checkout, and sets one up first if there is none. All talk goes to standard error.

# Each process that is started here would show in a short run, so the usual path starts few.
root=$(readlink -f "${BASH_SOURCE[0]}")
root=${root%/*/*}

say() { printf 'goalfem set-up: %s\n' "$*" >&2; }
give_up() { say "$@"; exit 1; }

use_environment() {
    local extras=$1 active="" first_python venv layer=
    if find_active_python; then
        python=$active
        export PYTHONPATH=$root${PYTHONPATH:+:$PYTHONPATH}
        has_modules "$active" "$extras" && return
        # What that environment lacks goes into a layer over it, so that it stays as it is. Its
        # own Python still runs, since MPI's library and launcher are looked for beside that.
        venv=$root/.venv-over/$(printf %s "$active" | cksum | cut -d' ' -f1)
        layer=$("$active" -c 'import sys; print("lib/python%d.%d" % sys.version_info[:2])')
        layer=$venv/$layer/site-packages
    else
        venv=$root/.venv
        python=$venv/bin/python
        extras=bundled${extras:+,$extras}
        # uv compiles no module ahead, so Python must keep what it compiles for a first import.
        unset PYTHONDONTWRITEBYTECODE
    fi
    [[ -z $layer ]] || PYTHONPATH=$PYTHONPATH:$layer
    local stamp
    stamp=$(<"$root/pyproject.toml")$(<"$root/constraints.txt")$root
    # Set-up holds a lock on this folder, so that a second command waits for the first.
    is_ready "$venv" "$extras" || set_up "$venv" "$extras" "$active" 9<"$root/scripts" >&2
    if [[ -z $active && -n $first_python ]] && ! holds "$venv/without-dolfinx" "$first_python"; then
        { printf %s "$first_python" >"$venv/without-dolfinx"; } 2>/dev/null || true
    fi
    export PATH=$venv/bin:$PATH
}

# Sets $first_python to the one on PATH, unless that is this checkout's own; and
# $active too if that has DOLFINx.
find_active_python() {
    first_python=$(command -v python3 || command -v python) || return 1
    case $first_python in "$root"/.venv/* | "$root"/.venv-over/*) first_python= && return 1 ;; esac
    # It is not asked again if it had none at the last run, unless an environment is active.
    [[ -n ${PYTHONPATH-}${CONDA_PREFIX-}${VIRTUAL_ENV-} ]] ||
        ! holds "$root/.venv/without-dolfinx" "$first_python" || return 1
    "$first_python" -c '
import sys
from importlib import util
if sys.version_info < (3, 12) or not util.find_spec("dolfinx"):
    sys.exit(1)
from importlib import metadata
try:
    sys.exit(not metadata.version("fenics-basix").startswith("0.11."))
except metadata.PackageNotFoundError:
    pass' 2>/dev/null && active=$first_python
}

holds() { [[ -f $1 && $(<"$1") == "$2" ]]; }

has_modules() {
    "$1" - "$root/pyproject.toml" "$2" <<'PYTHON'
import re, sys, tomllib
from importlib import util
with open(sys.argv[1], "rb") as file:
    project = tomllib.load(file)["project"]
wanted = project["dependencies"] + project["optional-dependencies"].get(sys.argv[2], [])
names = (re.match(r"[\w-]+", line)[0].removeprefix("pytest-") for line in wanted)
# A module drops its distribution's hyphen, or has an underscore for it.
spellings = ({name.replace("-", ""), name.replace("-", "_")} for name in names)
sys.exit(not all(any(map(util.find_spec, modules)) for modules in spellings))
PYTHON
}

is_ready() {
    [[ -x $1/bin/python ]] &&
        { holds "$1/set-up-$2" "$stamp" || holds "$1/set-up-${2:+$2,}dev" "$stamp"; }
}

set_up() {
    local venv=$1 extras=$2 active=$3
    # uv would not see the packages underneath a layer, and install them again.
    local install=(-m pip install --quiet --disable-pip-version-check)
    if command -v flock >/dev/null && ! flock -n 9; then
        say "waiting for another set-up to finish"
        flock 9
    fi
    is_ready "$venv" "$extras" && return
    if [[ -z $active ]]; then
        require_bundled_platform
        install=(scripts/install.py --constraint constraints.txt)
    fi
    if [[ -e $venv/unfinished ]] || ! is_recent "$venv/bin/python"; then
        create_venv "$venv" "$active"
    fi
    say "installing into $venv"
    (cd "$root" && "$venv/bin/python" "${install[@]}" -e ".${extras:+[$extras]}" </dev/null) ||
        give_up "pip failed, as it says above. Mend that, and run this command again."
    rm -f "$venv/unfinished"
    if [[ -z $active ]]; then
        # The first import compiles these and lists the fonts. That can go on beside a solve.
        ("$python" -P -c 'import h5py, matplotlib.figure' </dev/null &>/dev/null 9<&- &)
    fi
    printf %s "$stamp" >"$venv/set-up-$extras"
}

require_bundled_platform() {
    [[ $(uname -sm) == "Linux x86_64" ]] || give_up "the bundled DOLFINx is for Linux on x86-64." \
        "Activate an environment with DOLFINx 0.11 first: see docs/install.md."
    local compiler=${CC:-gcc}
    command -v "${compiler%% *}" >/dev/null || give_up "DOLFINx needs a C compiler, and there is" \
        "no $compiler. On Debian or Ubuntu: sudo apt-get install gcc libc6-dev"
}

create_venv() {
    local venv=$1 active=$2 base=$2 bare=""
    [[ -n $base ]] || base=$(find_python || get_python) || give_up "no Python of 3.12 or newer" \
        "with venv and C headers was found. On Ubuntu 24.04 or Debian 13: sudo apt-get install" \
        "python3-venv python3-dev. Or name one in GOALFEM_PYTHON."
    say "making $venv with $base"
    rm -rf "$venv"
    mkdir -p "$venv"
    touch "$venv/unfinished"
    # install.py puts pip into .venv, in far less time.
    [[ -n $active ]] || bare=--without-pip
    "$base" -m venv ${bare:+"$bare"} "$venv" || give_up "$base cannot make a virtual environment."
    [[ -z $active ]] || "$active" - "$venv" <<'PYTHON'
import pathlib, site, sys
folders = site.getsitepackages() + [site.getusersitepackages()] * bool(site.ENABLE_USER_SITE)
own = next(pathlib.Path(sys.argv[1]).glob("lib/python*/site-packages"))
lines = (f"import site; site.addsitedir({folder!r})\n" for folder in folders)
(own / "underneath.pth").write_text("".join(lines))
PYTHON
}

is_recent() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; }

# Each is run, since a pyenv shim exists even where it fails.
find_python() {
    local candidate
    for candidate in ${GOALFEM_PYTHON:+"$GOALFEM_PYTHON"} python3.12 \
        "${PYENV_ROOT:-${HOME-}/.pyenv}"/versions/3.1[2-9]*/bin/python3 python3 python3.1{3..9} \
        {/usr,/usr/local,/opt/*,"${HOME-}"/{miniforge3,miniconda3,anaconda3}}/bin/python3{,.1[2-9]} \
        {"$root/.python","${HOME-}/.local/share/uv/python"}/cpython-3.1[2-9]*/bin/python3; do
        if is_recent "$candidate" && "$candidate" -c '
import ensurepip, os, sys, sysconfig, venv
headers = os.path.isfile(os.path.join(sysconfig.get_path("include"), "Python.h"))
sys.exit(not headers or bool(sysconfig.get_config_var("Py_GIL_DISABLED")))' 2>/dev/null; then
            command -v "$candidate"
            return
        fi
    done
    return 1
}

get_python() {
    local uv
    say "there is no usable Python of 3.12 or newer; getting one with uv into $root/.python"
    if ! uv=$(command -v uv); then
        uv=$root/.python/uv/bin/uv
        python3 -m pip install --quiet --upgrade --target "$root/.python/uv" uv >&2 || return
    fi
    UV_PYTHON_INSTALL_DIR=$root/.python UV_PYTHON_BIN_DIR=$root/.python/bin \
        "$uv" python install 3.12 >&2 && find_python
}
