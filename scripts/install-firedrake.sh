#!/usr/bin/env bash
# Install Firedrake from PyPI into the active virtual environment, on Debian or Ubuntu.
#
# The first run compiles PETSc, petsc4py, h5py and Firedrake, which can take half an hour on two
# cores. The wheels are kept in IDVRL_WHEEL_CACHE (default ~/.cache/idvrl-fem/wheels), so a
# later run skips those builds.
set -euo pipefail

PETSC_VERSION=3.26.0
FIREDRAKE_VERSION=2026.10.0
H5PY_VERSION=3.16.0
IRKSOME_VERSION=2026.0.0
SYSTEM_PACKAGES=(
    build-essential gfortran libopenmpi-dev openmpi-bin libhdf5-openmpi-dev libopenblas-dev
    pkg-config ninja-build python3-dev libosmesa6 libegl1 libgl1
)

fail() {
    echo "install-firedrake: $*" >&2
    exit 2
}

install_system_packages() {
    local missing=() package sudo=()
    for package in "${SYSTEM_PACKAGES[@]}"; do
        dpkg-query -W -f='${Status}' "$package" 2>/dev/null | grep -q "ok installed" ||
            missing+=("$package")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    [ "$(id -u)" -eq 0 ] || sudo=(sudo)
    "${sudo[@]}" apt-get update
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y --no-install-recommends "${missing[@]}"
}

# Usage: cached_wheel NAME VERSION. Builds the wheel unless the cache holds it, and prints its path.
cached_wheel() {
    if ! compgen -G "$cache/$1-$2-*.whl" >/dev/null; then
        # Built aside and then moved, so that an interrupted build leaves no half-written wheel.
        local staging
        staging=$(mktemp -d "$cache/building.XXXXXX")
        python -m pip wheel --no-build-isolation --no-deps --no-cache-dir --no-binary "$1" \
            --wheel-dir "$staging" "$1==$2" >&2 || fail "could not build $1; see the log above"
        mv "$staging"/*.whl "$cache/"
        rmdir "$staging"
    fi
    compgen -G "$cache/$1-$2-*.whl"
}

# A cached wheel names the environment that built it, which may be gone. These two name this one.
relocate_petsc4py() {
    sed -i "s|^PETSC_DIR .*|PETSC_DIR = $packages/petsc|" "$packages/petsc4py/lib/petsc.cfg"
}

relocate_firedrake() {
    local module paths
    for module in "$packages"/firedrake/cython/*.so "$packages"/pyop2/*.so; do
        paths=$(patchelf --print-rpath "$module" | sed "s|[^:]*/site-packages/|$packages/|g")
        patchelf --set-rpath "$paths" "$module"
    done
}

command -v apt-get >/dev/null ||
    fail "this script needs Debian or Ubuntu. Elsewhere, follow firedrakeproject.org/install"
python -c 'import sys; sys.exit(sys.prefix == sys.base_prefix)' 2>/dev/null ||
    fail "activate a virtual environment first: python3 -m venv .venv && . .venv/bin/activate"

# Open MPI refuses to start as root, as in containers, without these.
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1

# The wheels link against system libraries, so each system and Python has its own.
# shellcheck source=/dev/null
platform=$(. /etc/os-release && echo "$ID-${VERSION_ID:-rolling}-$(uname -m)")
interpreter=$(python -c 'import sys; print(sys.implementation.cache_tag)')
packages=$(python -c 'import sysconfig; print(sysconfig.get_path("platlib"))')
cache_root=${IDVRL_WHEEL_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/idvrl-fem/wheels}
cache=$cache_root/$platform-$interpreter
mkdir -p "$cache"

install_system_packages
python -m pip install --upgrade pip wheel setuptools numpy cython patchelf

hdf5_dir=$(pkg-config --libs-only-L hdf5-openmpi | awk '{print substr($1, 3)}')
PETSC_CONFIGURE_OPTIONS="--with-fc=0 --with-x=0 --COPTFLAGS=-O1 --CXXOPTFLAGS=-O1 \
--with-make-np=$(nproc) --with-strict-petscerrorcode=0 --with-hdf5-dir=$hdf5_dir"
export PETSC_CONFIGURE_OPTIONS
wheel=$(cached_wheel petsc $PETSC_VERSION)
python -m pip install "$wheel"

wheel=$(CFLAGS="-O1 -g0" cached_wheel petsc4py $PETSC_VERSION)
python -m pip install "$wheel"
relocate_petsc4py

python -m pip install mpi4py firedrake-rtree libsupermesh petsctools pkgconfig pybind11 rtree

# CheckpointFile hands PETSc's HDF5 handles to h5py, so both must use the same library. h5py's
# own wheel brings another.
wheel=$(CC=mpicc CFLAGS="-O1 -g0" HDF5_MPI=ON HDF5_PKGCONFIG_NAME=hdf5-openmpi \
    cached_wheel h5py $H5PY_VERSION)
python -m pip install --force-reinstall --no-deps "$wheel"

wheel=$(CC=mpicc CXX=mpicxx CFLAGS="-O2 -g0" cached_wheel firedrake $FIREDRAKE_VERSION)
python -m pip install "$wheel"
relocate_firedrake
python -m pip install "irksome==$IRKSOME_VERSION"

OMP_NUM_THREADS=1 python -c '
from firedrake import Constant, UnitSquareMesh, assemble, dx
import irksome
assert abs(assemble(Constant(1) * dx(domain=UnitSquareMesh(2, 2))) - 1) < 1e-12
print("Firedrake is installed and assembles.")'
