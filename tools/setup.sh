#!/usr/bin/env bash
# Install what is missing on Debian 12 or 13: QGIS ("qgis"), or QGIS and the test tools ("dev").
set -euo pipefail
cd "$(dirname "$0")/.."

packages=(qgis python3-qgis qgis-providers python3-gdal python3-scipy python3-matplotlib)
[ "${1:-dev}" = qgis ] || packages+=(gdal-bin python3-venv git xvfb xauth chromium e2fsprogs fonts-dejavu-core)

missing=()
for package in "${packages[@]}"; do
  dpkg-query -W -f='${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
done
if [ ${#missing[@]} -gt 0 ]; then
  root=()
  [ "$(id -u)" = 0 ] || root=(sudo)
  echo "Installing ${missing[*]}"
  "${root[@]}" apt-get update -qq
  "${root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}"
fi
[ "${1:-dev}" = qgis ] && exit 0

# Only the system's Python can import qgis, and GDAL's bindings need the system's numpy.
venv=${VENV:-.venv}
pins=$(/usr/bin/python3 -c 'import matplotlib, numpy, scipy
for module in matplotlib, numpy, scipy: print(f"{module.__name__}=={module.__version__}")')
wanted="$PWD $pins $(cat requirements-dev.txt)"
[ "$(cat "$venv/installed" 2>/dev/null)" = "$wanted" ] && exit 0
/usr/bin/python3 -m venv --clear --system-site-packages "$venv"
echo "$pins" > "$venv/constraints.txt"
"$venv/bin/python" -m pip install -q -r requirements-dev.txt -c "$venv/constraints.txt"
# numpy 2.2's stubs reject sound code (`tolist`, arrays that change shape), so mypy gets Debian 12's there. Nothing runs them.
if [[ $pins != *numpy==1.* ]]; then
  "$venv/bin/python" -m pip install -q --target "$venv/typed" --no-deps --only-binary :all: --python-version 3.11 numpy==1.24.4
fi
echo "$wanted" > "$venv/installed"
