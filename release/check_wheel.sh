#!/usr/bin/env bash
# Runs the demo with a Python in which a wheel is installed, outside the checkout and with no
# compiler on the path. It fails unless the passes are native and the answer is the known one.
set -euo pipefail
python=$1 folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT
cp examples/demo.py "$folder"
cd "$folder"
PATH=$folder "$python" demo.py | tee printed
grep -q "^Kernels: native" printed
grep -q "BIC 580.8" printed
