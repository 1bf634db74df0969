# Sourced by ./run, ./run-tests and .ci/run, which set $root to the checkout.

venv="${QISKIT_MBO_VENV:-$root/.venv}"

# Makes the virtual environment if there is none, installs the package with the extras in $1, and
# compiles its kernels.
# Messages go to standard error, so that standard output holds only the command's answer.
install_with() {
    local stamp="$venv/installed-$1-$(cksum < "$root/pyproject.toml" | cut -d' ' -f1)"
    [ -e "$stamp" ] && return
    echo "Installing into $venv; this takes a few minutes, once." >&2
    [ -x "$venv/bin/pip" ] || "$(find_python)" -m venv "$venv"
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check -e "${root}[$1]" >&2
    "$venv/bin/qiskit-mbo" compile >&2
    touch "$stamp"
}

find_python() {
    for name in "${PYTHON:-python3}" python3.14 python3.13 python3.12 python3.11; do
        if "$name" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$name"
            return
        fi
    done
    echo "qiskit-mbo needs Python 3.11 or later. Install it, or set PYTHON to its path." >&2
    echo false
}
