#!/usr/bin/env bash
# On Debian 11: test all that needs no QGIS, on the libraries of the macOS installers up to QGIS 3.40.
set -euo pipefail
cd "$(dirname "$0")/.."

if [ ! -e .venv/installed ]; then
  apt-get update -qq
  DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends python3-gdal python3-matplotlib python3-venv
  python3 -m venv --clear --system-site-packages .venv
  # This scikit-gstat is the last whose Dowd estimator is twice too large.
  .venv/bin/python -m pip install -q --upgrade pip
  .venv/bin/python -m pip install -q numpy==1.20.1 scipy==1.5.4 'numba<0.56' 'pandas<1.4' 'scikit-learn<1.1' \
    'pillow<10' scikit-gstat==1.0.12 'pytest>=8,<9' 'pytest-xdist>=3,<4' 'hypothesis>=6,<7'
  touch .venv/installed
fi
.venv/bin/python -W ignore -m tools.oldest_api > .venv/oldest_api.txt
mv .venv/oldest_api.txt tests/
OPENBLAS_NUM_THREADS=1 .venv/bin/python -m pytest tests/core tests/report -q -n "${JOBS:-2}" --dist loadfile
