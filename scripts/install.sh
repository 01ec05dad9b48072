#!/usr/bin/env bash
# Installs what Steadyflow needs: Debian or Ubuntu packages, and a Python environment in .venv.
# With --test, also the test tools, a browser, copies of Ryu and GNPy, and a guest kernel if one is needed.
# A second run changes nothing.
# Everything goes to standard error, which leaves standard output to the command that follows.
set -euo pipefail
exec >&2
cd "$(dirname "${BASH_SOURCE[0]}")/.."

packages=(python3 python3-venv ca-certificates mininet openvswitch-switch iproute2 net-tools ethtool
          iputils-ping iperf3 nftables procps kmod curl jq)
extras=""
case "${1:-}" in
    "") ;;
    --test) extras="[test]" ;;
    *) echo "usage: scripts/install.sh [--test]"; exit 2 ;;
esac

# The dashboard's tests need a browser. Ubuntu's chromium is a snap, so there Playwright brings its own.
ubuntu=$(grep -sE '^ID(_LIKE)?=.*ubuntu' /etc/os-release || true)
if [[ -n "$extras" && -z "$ubuntu" ]]; then
    packages+=(chromium fonts-dejavu-core)
fi

# usage: install_packages WHAT-IS-LOST-WITHOUT-THEM PACKAGE...
install_packages() {
    local loss=$1 packages=("${@:2}") missing=() name sudo=()
    if ! command -v apt-get >/dev/null; then
        echo "This is not Debian or Ubuntu. For the lab, install the like of: ${packages[*]}"
        return
    fi
    for name in "${packages[@]}"; do
        [[ "$(dpkg-query -W -f='${db:Status-Status}' "$name" 2>/dev/null)" == installed ]] || missing+=("$name")
    done
    ((${#missing[@]})) || return 0
    echo "Installing ${missing[*]}"
    ((EUID == 0)) || sudo=(sudo)
    local apt=("${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300)
    "${apt[@]}" update || true  # one dead source need not stop the others
    "${apt[@]}" install -y --no-install-recommends "${missing[@]}" >/dev/null ||
        echo "warning: could not install ${missing[*]}; $loss"
}

has_module() {
    [[ -d /sys/module/$1 ]] || PATH="$PATH:/usr/sbin:/sbin" modprobe --dry-run --quiet "$1" 2>/dev/null
}

make_environment() {
    local python
    for python in ${PYTHON:+"$PYTHON"} python3 /usr/bin/python3 python3.{13,12,11,10}; do
        if "$python" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 10))' 2>/dev/null; then
            "$python" -m venv --clear .venv
            return
        fi
    done
    echo "error: Steadyflow needs Python 3.10 or later with its venv module; set PYTHON to one"
    exit 1
}

install_packages "there may be no lab, only simulation" "${packages[@]}"
if [[ -n "$extras" && $OSTYPE == linux* ]] && ! { has_module openvswitch && has_module sch_netem; }; then
    # Apart from the others, as not every distribution or architecture has it.
    install_packages "the kernel datapath will not be tested" user-mode-linux
fi
.venv/bin/python -m pip --version >/dev/null 2>&1 || make_environment

state="$PWD $(cksum < setup.cfg)"
installed="$(cat .venv/installed 2>/dev/null || true)"
if [[ "$installed" != "$state$extras" && "$installed" != "${state}[test]" ]]; then
    echo "Installing Steadyflow's Python packages into .venv"
    .venv/bin/python -m pip install --quiet --disable-pip-version-check --editable ".$extras"
    echo "$state$extras" > .venv/installed
fi
if [[ -n "$extras" && ! -d .venv/ryu/ryu ]]; then
    PYTHON=.venv/bin/python bash scripts/install-ryu.sh --target .venv/ryu
fi
if [[ -n "$extras" && ! -d .venv/gnpy/gnpy ]]; then
    # Apart, as its requirements would downgrade pandas. The tests need only its NumPy and SciPy core.
    .venv/bin/python -m pip install --quiet --disable-pip-version-check --no-deps --ignore-requires-python \
        --upgrade --target .venv/gnpy gnpy==3.0.1
fi
if [[ -n "$extras" && -n "$ubuntu" && ! -e .venv/browser-installed ]]; then
    # In the environment, where root finds it too. `./run test` names the same folder.
    PLAYWRIGHT_BROWSERS_PATH="$PWD/.venv/browsers" .venv/bin/playwright install --with-deps chromium &&
        touch .venv/browser-installed || echo "warning: no browser, so the dashboard's tests will fail"
fi
