#!/usr/bin/env bash
# Run a command, by default `make test-all`, on another Debian release in a chroot. Of QGIS, bookworm has 3.22 and
# trixie 3.40.
# Needs root. CHROOTS is where the systems are kept, and MIRROR overrides debootstrap's Debian mirror.
set -euo pipefail
release=$1
shift
checkout=$(cd "$(dirname "$0")/.." && pwd)
system=${CHROOTS:-/var/tmp}/dem-uncertainty-$release

if [ ! -e "$system/ready" ]; then
  command -v debootstrap >/dev/null || { apt-get update -qq && apt-get install -y -qq debootstrap; }
  rm -rf "$system"
  debootstrap --variant=minbase --include=make,ca-certificates "$release" "$system" ${MIRROR:+"$MIRROR"}
  touch "$system/ready"
fi
# Downloads in the chroot must trust what the host trusts.
cp /etc/resolv.conf /etc/hosts "$system/etc/"
cp /etc/ssl/certs/ca-certificates.crt "$system/host-certificates.crt"

copy=$system/src/checkout
mkdir -p "$copy" "$system/src/shared"
find "$copy" -mindepth 1 -maxdepth 1 ! -name .venv -exec rm -rf {} +
git -C "$checkout" ls-files -z --cached --others --exclude-standard | tar -C "$checkout" --null -T - -c | tar -C "$copy" -x
[ ! -d "$checkout/../shared/data" ] || cp -rn "$checkout/../shared/data" "$system/src/shared/"

# The mounts live in a namespace of their own, so they end with the run.
unshare --mount bash -ec "
  mount -t proc proc '$system/proc'
  mount --rbind /dev '$system/dev'
  chroot '$system' env -i HOME=/root LANG=C.UTF-8 PATH=/usr/sbin:/usr/bin PIP_CERT=/host-certificates.crt \
    bash -ec 'cd /src/checkout; ${*:-make test-all}'"
# The oldest stack's run renews the record of what it offers.
cmp -s "$copy/tests/oldest_api.txt" "$checkout/tests/oldest_api.txt" || [ "$release" != bullseye ] ||
  cp "$copy/tests/oldest_api.txt" "$checkout/tests/"
