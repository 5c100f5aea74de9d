#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Print a cached folder with Debian's OVMF, shim and signed GRUB, and with virt-fw-vars from PyPI.
# They are unpacked, since installing shim or GRUB would change how this machine boots.
set -euo pipefail
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/../../scripts/lib.sh"
# shellcheck source=scripts/archive.sh
. "$ROOT/scripts/archive.sh"

VIRT_FIRMWARE=virt-firmware==26.10

fetch() {
	local deb
	use_suite "$suite"
	download "$folder" ovmf shim-signed grub-efi-amd64-signed
	for deb in "$folder"/*.deb; do dpkg-deb --extract "$deb" "$folder"; done
	python3 -m venv "$folder/python"
	"$folder/python/bin/pip" install --quiet --disable-pip-version-check $VIRT_FIRMWARE
	touch "$folder/ready"
}

suite=$(debian_suite) || die "the firmware comes from the apt sources of Debian 12 or 13"
folder=$CACHE/firmware-$suite
mkdir -p "$CACHE"
exec 9>"$folder.lock"
flock 9
[[ -f $folder/ready ]] || fetch >&2
echo "$folder"
