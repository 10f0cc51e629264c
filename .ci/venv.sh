#!/bin/sh
# Usage: venv.sh DIR [PYTHON...]. Leave in DIR a virtual environment whose Python pyproject.toml allows.
#
# With no Python given, a new environment gets the first installed one that will do. An environment of another Python is
# replaced if nothing was installed in it, and refused otherwise.
set -eu
venv=$1
shift
range=$(sed -n 's/^requires-python = "\(.*\)"/\1/p' "$(dirname "$0")/../pyproject.toml")
lowest=$(echo "$range" | sed 's/>=3\.\([0-9]*\),.*/\1/')
highest=$(($(echo "$range" | sed 's/.*<3\.//') - 1))
allowed="Python 3.$lowest to 3.$highest"

# Print the version of the Python that the arguments start, or fail if it is not allowed or cannot install pip.
version() {
    "$@" -c "import ensurepip, sys
assert (3, $lowest) <= sys.version_info[:2] <= (3, $highest)
print('%d.%d' % sys.version_info[:2])" 2> /dev/null
}

fail() {
    echo "error: $1" >&2
    exit 2
}

mend="name one that is, as in make install PYTHON=/path/to/python3.$lowest"
present=$(version "$venv/bin/python") || present=
# Making an environment over another leaves the packages of both, and a pip that belongs to the other Python.
for folder in "$venv"/lib/python3.*; do
    [ "$folder" = "$venv/lib/python$present" ] || present=
done

wanted=$present
if [ $# -gt 0 ]; then
    wanted=$(version "$@") || fail "$* is not $allowed with its venv module; $mend"
fi
if [ -n "$present" ] && [ "$present" = "$wanted" ]; then
    [ -x "$venv/bin/pip" ] || exec "$venv/bin/python" -m ensurepip --default-pip
    exit
fi

if [ $# -eq 0 ]; then
    for name in python3 $(seq -f python3.%g "$lowest" "$highest") python; do
        if version "$name" > /dev/null; then
            set -- "$name"
            break
        fi
    done
    [ $# -gt 0 ] || fail "no Python on the PATH is $allowed with its venv module; $mend"
fi

if [ -f "$venv/pyvenv.cfg" ]; then
    for package in "$venv"/lib/python3.*/site-packages/*.dist-info; do
        case ${package##*/} in
            pip-* | setuptools-* | '*.dist-info') ;;
            *) fail "$venv holds packages of another Python than $("$@" --version); remove it, or choose another VENV=" ;;
        esac
    done
    rm -rf "$venv/bin" "$venv/lib"
fi
echo "making $venv with $("$@" --version)"
exec "$@" -m venv "$venv"
