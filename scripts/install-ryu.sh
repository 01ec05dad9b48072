#!/usr/bin/env bash
# Installs genuine Ryu 4.34 beside Steadyflow, after which `ryu-manager` runs it in place of os-ken.
#
#   scripts/install-ryu.sh               into $PYTHON's environment, the active one, or else .venv
#   scripts/install-ryu.sh --target DIR  into a folder, to be used with PYTHONPATH=DIR
#
# Ryu has no wheel and builds only with setuptools before 68, so it is built in an environment of its own.
set -euo pipefail

target=""
if [[ $# == 2 && $1 == --target ]]; then
    target=$2
elif (($#)); then
    echo "usage: scripts/install-ryu.sh [--target DIR]" >&2
    exit 2
fi
python=${PYTHON:-${VIRTUAL_ENV:-$(dirname "${BASH_SOURCE[0]}")/../.venv}/bin/python}
if ! command -v "$python" >/dev/null; then
    echo "error: there is no $python; run scripts/install.sh first, or set PYTHON" >&2
    exit 1
fi

build=$(mktemp -d)
trap 'rm -rf "$build"' EXIT
export PIP_DISABLE_PIP_VERSION_CHECK=1
echo "Building Ryu 4.34" >&2
"$python" -m venv "$build/env"
"$build/env/bin/python" -m pip install --quiet setuptools==67.8.0 wheel pbr
"$build/env/bin/python" -m pip wheel --quiet --no-build-isolation --no-deps --wheel-dir "$build" ryu==4.34

if [[ -n $target ]]; then
    # The rest of what Ryu needs comes with os-ken.
    "$python" -m pip install --quiet --no-deps --upgrade --target "$target" \
        "$build"/ryu-*.whl tinyrpc six routes repoze.lru webob
else
    "$python" -m pip install --quiet "$build"/ryu-*.whl setuptools
    # Ryu's own script has replaced ours, and does not start with a current eventlet.
    scripts=$("$python" -c 'import sysconfig; print(sysconfig.get_path("scripts"))')
    if [[ -f $scripts/steadyflow-manager ]]; then
        cp "$scripts/steadyflow-manager" "$scripts/ryu-manager"
    fi
fi
echo "Ryu 4.34 is installed" >&2
