# Sourced by the other scripts. Installs what is missing on Debian or Ubuntu, and says so.

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
CACHE=${XDG_CACHE_HOME:-$HOME/.cache}/hsi_denoise
# PyQGIS belongs to the system's Python, which need not be the first one on PATH.
VENV=$CACHE/venv
PYTHON=$VENV/bin/python
export PYTHONPYCACHEPREFIX=$CACHE/bytecode
# With that prefix, this would have every process compile the standard library anew.
unset PYTHONDONTWRITEBYTECODE

as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

install_debian() {
    if ! command -v apt-get >/dev/null; then
        echo "This script needs Debian or Ubuntu. See README.md for other systems." >&2
        exit 1
    fi
    local package missing=()
    for package in "$@"; do
        dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
    done
    [ ${#missing[@]} = 0 ] && return
    echo "Installing with apt: ${missing[*]}"
    as_root apt-get update -qq
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

install_qgis() {
    install_debian qgis python3-qgis qgis-providers python3-gdal gdal-bin python3-scipy python3-matplotlib \
        python3-venv libopenblas0-pthread ca-certificates
    if ! "$PYTHON" -c 'import pip' 2>/dev/null; then
        echo "Creating a Python environment in $VENV"
        /usr/bin/python3 -m venv --clear --system-site-packages "$VENV"
    fi
}

install_tools() {
    install_qgis
    install_debian python3-pywt python3-skimage python3-h5py python3-hdf4 python3-pil python3-xarray \
        python3-netcdf4 python3-zarr xvfb xauth fonts-dejavu-core git time
    # Their dependencies would bring a second NumPy, which breaks GDAL's bindings.
    local bare=(bm3d==4.0.3 bm4d==4.2.5 spectral==0.25) wanted
    wanted=$(cat "$ROOT/scripts/requirements.txt"; echo "${bare[@]}")
    [ "$(cat "$VENV/installed" 2>/dev/null)" = "$wanted" ] && return
    echo "Installing with pip, into $VENV:" $(grep -v '^#' "$ROOT/scripts/requirements.txt") "${bare[@]}"
    echo "(bm3d and bm4d are free for non-commercial use only.)"
    "$PYTHON" -m pip install -q -r "$ROOT/scripts/requirements.txt"
    "$PYTHON" -m pip install -q --no-deps "${bare[@]}"
    echo "$wanted" >"$VENV/installed"
}
