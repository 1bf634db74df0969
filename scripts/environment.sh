# Sourced by ./run, ./run-tests and .ci/run, which set $root to the checkout.

venv="${QISKIT_MBO_VENV:-$root/.venv}"

# Makes the virtual environment if there is none, and installs the package with the extras in $1.
# That builds the kernels, so it is done again when their source has changed.
# Messages go to standard error, so that standard output holds only the command's answer.
install_with() {
    local extras="$1${QISKIT_MBO_EXTRAS:+,$QISKIT_MBO_EXTRAS}" digest
    local stamp="$venv/installed-$extras"
    digest="$(build_inputs | cksum)"
    [ "$(cat "$stamp" 2> /dev/null)" = "$digest" ] && has_kernels && return
    echo "Installing into $venv and building the kernels; this takes a few minutes." >&2
    [ -x "$venv/bin/pip" ] || "$(find_python)" -m venv "$venv"
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check -e "${root}[$extras]" >&2
    # A stamp of other extras may be for kernels that this build has just replaced.
    grep -Lx "$digest" "$venv"/installed-* 2> /dev/null | while read -r old; do rm "$old"; done || true
    echo "$digest" > "$stamp"
}

build_inputs() {
    cat "$root/pyproject.toml" "$root/setup.py"
    find "$root/qiskit_mbo" -name '*.pyx' -o -name '*.pxd' -o -name '*.h' | sort |
        while read -r source; do cat "$source"; done
}

has_kernels() {
    compgen -G "$root/qiskit_mbo/_runtime.*.so" > /dev/null
}

# The first Python that is new enough, can make an environment, and has its C headers.
find_python() {
    local name version=
    for name in "${PYTHON:-python3}" python3.14 python3.13 python3.12 python3.11; do
        "$name" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2> /dev/null || continue
        version="${version:-$("$name" -c 'import sysconfig; print(sysconfig.get_python_version())')}"
        if "$name" -c 'import ensurepip, sysconfig; open(sysconfig.get_path("include") + "/Python.h")' 2> /dev/null; then
            echo "$name"
            return
        fi
    done
    if [ -n "$version" ]; then
        echo "qiskit-mbo needs Python's C headers and its venv module. Install python$version-dev and" \
            "python$version-venv (Debian, Ubuntu), or python$version-devel (Fedora, RHEL)." >&2
    else
        echo "qiskit-mbo needs Python 3.11 or later. Install it, or set PYTHON to its path." >&2
    fi
    echo false
}
