#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Follow docs/hosts.md on a Debian server with GRUB, Redis, DKMS and an NVDIMM, over four boots.
# Print the TAP of guest/steps.sh for each.
set -euo pipefail
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/../../scripts/lib.sh"

SERVER=(apt linux-image-amd64 initramfs-tools zstd grub-pc dbus procps ndctl daxctl redis-server
	dkms gcc make libelf1 openssl)

bail_out() {
	echo "Bail out! $*"
	exit 1
}

# The NVDIMM is a node of its own. Its file keeps the namespace's label from boot to boot.
boot_server() {
	local argument nvdimm=()
	for argument in -machine nvdimm=on -m slots=1,maxmem=4G -numa node,nodeid=1 \
		-object "memory-backend-file,id=nvdimm,share=on,mem-path=$work/nvdimm,size=1026M" \
		-device nvdimm,memdev=nvdimm,label-size=2M,node=1; do
		nvdimm+=("--qemu-arg=$argument")
	done
	qemu/run --flavour debian --from-disk --disk "$work/disk" --fast 1G --slow 0 "${nvdimm[@]}" \
		--timeout 2400 --log "$logs/server-boot-$1.log" -- true
}

cd "$ROOT"
logs=$(build_dir debian)/logs
mkdir -p "$logs"
work=$(mktemp -d -t memos-server.XXXXXX)
trap 'rm -rf "$work"' EXIT

# The operator's own packages and settings stay as they are.
export MEMOS_DEB_FOLDER=$work XDG_STATE_HOME=$work/state
MODULES=${MODULES:-$DEBIAN_MODULES} packaging/deb.sh "$DEBIAN_CONFIG" >/dev/null ||
	bail_out "the packages did not build"
# With its source named, an update fetches nothing. The server gets what it rebuilt.
built=$(basename "$work"/host/linux-image-*.deb)
rm -r "$work/host"
present=$(MEMOS_KERNEL_TARBALL=$KERNEL_TARBALL packaging/update.sh) || bail_out "the packages were not rebuilt"
[[ -f $present/$built ]] || bail_out "the same source gave another kernel"
released=$(tests/debian/release-packages.sh) || bail_out "the released packages did not build"
image=$(tests/packages/debian-root.sh 4G "${SERVER[@]}") || bail_out "there is no Debian root"
cp --sparse=always "$image" "$work/disk"
qemu/run --flavour normal --disk "$work/disk" --rw "$present" -- \
	tests/debian/guest/prepare.sh "$released" "$present" 2>&1 | sed 's/^/# /' || bail_out "the disk could not be prepared"
for boot in 1 2 3 4; do boot_server $boot || bail_out "boot $boot failed"; done
