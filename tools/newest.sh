#!/usr/bin/env bash
# Test on conda-forge's newest QGIS, with the newest libraries that it allows. Any arguments go to pytest.
# Needs micromamba, and the programs that `make setup` installs. STACK is where it is kept; delete that to renew it.
set -euo pipefail
cd "$(dirname "$0")/.."
stack=${STACK:-/var/tmp/dem-uncertainty-newest}

if [ ! -e "$stack/ready" ]; then
  command -v micromamba >/dev/null || { echo "This needs micromamba on the PATH." >&2; exit 1; }
  micromamba create -y -q -p "$stack/conda" --override-channels -c conda-forge qgis numpy scipy matplotlib-base pip
  # Some tests start Python with a PYTHONPATH of their own.
  site=$("$stack/conda/bin/python" -c 'import site; print(site.getsitepackages()[0])')
  echo "$stack/conda/share/qgis/python" > "$site/qgis.pth"
  touch "$stack/ready"
fi
tools/venv.sh "$stack/conda/bin/python" "$stack/venv"
micromamba list -p "$stack/conda" | grep -E '^ *(qgis|gdal|python|numpy|scipy|matplotlib-base) '
micromamba run -p "$stack/conda" env PROJ_NETWORK=OFF OPENBLAS_NUM_THREADS=1 QT_QPA_PLATFORM=offscreen \
  "$stack/venv/bin/python" -m pytest -q -n "${JOBS:-2}" --dist loadfile "${@:-tests}"
