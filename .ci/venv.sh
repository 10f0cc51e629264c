#!/bin/sh
# Usage: venv.sh DIR [PYTHON...]. Leave in DIR a virtual environment whose Python pyproject.toml allows.
#
# A sound environment is kept, unless the given Python has another version. With none given, a new environment gets the
# first installed one that will do.
set -eu
venv=$1
shift
range=$(sed -n 's/^requires-python = "\(.*\)"/\1/p' "$(dirname "$0")/../pyproject.toml")
lowest=$(echo "$range" | sed 's/>=3\.\([0-9]*\),.*/\1/')
highest=$(($(echo "$range" | sed 's/.*<3\.//') - 1))
allowed="Python 3.$lowest to 3.$highest"

# Print the version of the Python that the arguments start, or fail if it is not allowed or lacks the module $needs.
version() {
    "$@" -c "import sys, $needs
assert (3, $lowest) <= sys.version_info[:2] <= (3, $highest)
print(sys.version_info[:2])" 2> /dev/null
}

fail() {
    echo "error: $1; name one that is, as in make install PYTHON=/path/to/python3.$lowest" >&2
    exit 2
}

needs=pip
present=$(version "$venv/bin/python") || present=
# Making an environment over another leaves the packages of both, and a pip that belongs to the other Python.
[ "$(find "$venv/lib" -maxdepth 1 -name 'python3.*' 2> /dev/null | wc -l)" -eq 1 ] || present=

needs=ensurepip
if [ $# -gt 0 ]; then
    wanted=$(version "$@") || fail "$* is not $allowed with its venv module"
    [ "$wanted" != "$present" ] || exit 0
else
    [ -z "$present" ] || exit 0
    for name in python3 $(seq -f python3.%g "$lowest" "$highest") python; do
        if version "$name" > /dev/null; then
            set -- "$name"
            break
        fi
    done
    [ $# -gt 0 ] || fail "no Python on the PATH is $allowed with its venv module"
fi

# Only a folder that holds an environment is ever emptied.
if [ -f "$venv/pyvenv.cfg" ]; then
    echo "replacing $venv, which is incomplete or has another Python, by one of $("$@" --version)"
    exec "$@" -m venv --clear "$venv"
fi
echo "making $venv with $("$@" --version)"
exec "$@" -m venv "$venv"
