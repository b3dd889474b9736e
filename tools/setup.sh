# Sourced by tools/test and tools/demo: makes .venv, and installs the project into it with the given pip
# arguments. Nothing is done again until the packaging or the C code changes.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

install_project() {
    local stamp
    stamp=".venv/installed-$({ echo "$*"; cat pyproject.toml setup.py streamlsf/kernels/{,*/}*.[ch]; } | cksum | cut -d' ' -f1)"
    if [ ! -x .venv/bin/python ]; then
        "${PYTHON:-python3}" -m venv .venv
        .venv/bin/python -m pip install --quiet 'pip>=25.1'  # the first with dependency groups
    fi
    if [ ! -e "$stamp" ] || ! compgen -G 'streamlsf/kernels/_native*.so' >/dev/null; then
        echo "Installing into .venv ..." >&2
        .venv/bin/python -m pip install --quiet "$@"
        rm -f .venv/installed-*
        touch "$stamp"
    fi
    export PATH="$PWD/.venv/bin:$PATH"
}
