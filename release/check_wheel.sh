#!/usr/bin/env bash
# Runs the demo with a Python in which a wheel is installed, outside the checkout and with no
# compiler on the path. It fails unless the passes are native and the answer is the known one.
# A second argument, "emulated", says that this Python does not run on the real processor.
set -euo pipefail
python=$1 folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT
cp examples/demo.py "$folder"
cd "$folder"
PATH=$folder "$python" demo.py | tee printed
grep -q "^Kernels: native" printed
grep -q "BIC 580.8" printed
if [[ $(grep "^Kernels" printed) == *baseline* && ${2:-} != emulated ]] && grep -qsw avx2 /proc/cpuinfo; then
    echo "This processor has AVX2, but the wheel does not use it." >&2 && exit 1
fi
