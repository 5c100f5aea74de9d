#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Install the packages into a clean Debian root, boot it with their kernel and
# systemd, and print the TAP of guest/checks.sh. A first guest does the
# installing, so that no package script runs on this machine.
set -euo pipefail
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/../../scripts/lib.sh"

bail_out() {
	echo "Bail out! $*"
	exit 1
}

guest() { qemu/run --flavour normal --cpus 1 --slow 512M --disk "$work/disk" "$@"; }

cd "$ROOT"
work=$(mktemp -d -t memos-packages.XXXXXX)
trap 'rm -rf "$work"' EXIT

packages=$(packaging/deb.sh) || bail_out "the packages did not build"
image=$(tests/packages/debian-root.sh) || bail_out "there is no Debian root"
# The headers need a compiler, which this root lacks.
cp "$packages"/{linux-image,memos}*.deb "$work"
cp --sparse=always "$image" "$work/disk"
gcc -O2 -Wall -Werror -static tests/packages/workload.c -o "$work/workload"

guest --rw "$work" -- tests/packages/guest/install.sh "$work" 2>&1 | sed 's/^/# /' ||
	bail_out "the packages did not install"
# With no such init in qemu/run's initramfs, the kernel boots from the disk.
guest --kernel "$work/vmlinuz" --timeout 900 \
	--append 'rdinit=/none root=/dev/vda rw systemd.mask=getty.target' -- true
