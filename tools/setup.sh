#!/usr/bin/env bash
# Install what is missing on Debian 12 or 13: QGIS ("qgis"), or QGIS and the test tools ("dev").
set -euo pipefail
cd "$(dirname "$0")/.."

root=()
[ "$(id -u)" = 0 ] || root=(sudo)
updated=

install() {
  local missing=()
  for package in "$@"; do
    dpkg-query -W -f='${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
  done
  [ ${#missing[@]} -gt 0 ] || return 0
  echo "Installing ${missing[*]}"
  [ -n "$updated" ] || "${root[@]}" apt-get update -qq
  updated=yes
  "${root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}"
}

packages=(qgis python3-qgis qgis-providers python3-gdal python3-scipy python3-matplotlib)
if [ "${1:-dev}" = qgis ]; then
  install "${packages[@]}"
  exit
fi
install "${packages[@]}" gdal-bin python3-venv
# Only the system's Python can import qgis. These programs hold no Python packages, so pip need not wait for them.
tools/venv.sh /usr/bin/python3 "${VENV:-.venv}" &
install git xvfb xauth chromium e2fsprogs fonts-dejavu-core
wait $!
