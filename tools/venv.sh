#!/usr/bin/env bash
# Make or renew a virtual environment with the test tools: venv.sh PYTHON FOLDER.
set -euo pipefail
cd "$(dirname "$0")/.."
python=$1
venv=$2

# GDAL's bindings need the numpy that they were built with.
pins=$("$python" -c 'import matplotlib, numpy, scipy
for module in matplotlib, numpy, scipy: print(f"{module.__name__}=={module.__version__}")')
wanted="$PWD $pins $(cat requirements-dev.txt)"
[ "$(cat "$venv/installed" 2>/dev/null)" = "$wanted" ] && exit 0
"$python" -m venv --clear --system-site-packages "$venv"
echo "$pins" > "$venv/constraints.txt"
"$venv/bin/python" -m pip install -q --no-compile -r requirements-dev.txt -c "$venv/constraints.txt"
# numpy 2.2's stubs reject sound code (`tolist`, arrays that change shape), so mypy gets Debian 12's there. Nothing runs them.
if [[ $pins != *numpy==1.* ]]; then
  "$venv/bin/python" -m pip install -q --target "$venv/typed" --no-deps --only-binary :all: --python-version 3.11 numpy==1.24.4
fi
echo "$wanted" > "$venv/installed"
