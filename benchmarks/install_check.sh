#!/bin/sh
# Installs the committed project outside the checkout, from a wheel and from a git URL, and runs the tiny scenario.
# Usage: benchmarks/install_check.sh    (PYTHON picks the interpreter)
set -eu

checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
export XDG_CACHE_HOME="$scratch/cache"

"${PYTHON:-python3}" -m venv venv
git clone --quiet "$checkout" clone
venv/bin/pip wheel --quiet --no-deps --wheel-dir dist ./clone
weights=$(cd clone && git ls-files 'fwi_torch/priors/*.pt')
mv clone/constraints.txt .
rm -rf clone

check() {
    echo "== $1"
    venv/bin/pip install --quiet --no-compile --constraint constraints.txt "$2"
    for file in $weights; do
        ls venv/lib/python*/site-packages/"$file"
    done
    venv/bin/fwi-simulate +scenario=tiny output_dir="$1/simulated"
    venv/bin/fwi-inspect data.path="$1/simulated/measurement.npz" output_dir="$1/inspected"
    venv/bin/fwi-invert +scenario=tiny output_dir="$1/inverted"
    test -s "$1/inverted/result.png"
    venv/bin/pip uninstall --quiet --yes fwi_torch
}

check wheel dist/fwi_torch-*.whl
check git "git+file://$checkout"
echo "Both installs run."
