#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Usage: tests/bench/stock-kernel.sh FAST_MIB SLOW_MIB
# Fetch Debian's own, unpatched Linux 7.3 if need be, and print three lines: its image, its arguments,
# and the KiB of DRAM that our own kernel leaves free on nodes of those sizes.
set -euo pipefail
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/../../scripts/lib.sh"
# shellcheck source=scripts/archive.sh
. "$ROOT/scripts/archive.sh"

SERIES=$NEWEST_KERNEL
SUITE=$NEWEST_KERNEL_SUITE
MODULES=('*/9p/*' '*/netfs/*' '*/virtio/*' '*/virtio_blk*' '*/kvm/*' '*/irqbypass*' '*/ccp/*')
# Like ours, it lies in DRAM and has no mitigations.
ARGUMENTS="nokaslr mitigations=off $NO_DAMON_STAT"
fast_mib=$1 slow_mib=$2
folder=$CACHE/stock-$SERIES
draft=$folder.draft
free=$folder/ours-leaves.$fast_mib.$slow_mib.$(digest <"$(build_dir normal)/bzImage")

fetch() {
	local release tree
	say "fetching Debian's Linux $SERIES"
	use_suite "$SUITE"
	release=$(apt-cache "${SUITE_APT[@]}" pkgnames "linux-binary-$SERIES." |
		sed -nE 's/^linux-binary-([^-]+-amd64)$/\1/p' | sort -V | tail -n 1)
	[[ $release ]] || die "Debian's $SUITE no longer has Linux $SERIES; leave the policy damon-tuned out"
	download "$draft/debs" "linux-binary-$release" "linux-modules-$release"
	dpkg-deb --extract "$draft"/debs/linux-binary-*.deb "$draft/debs"
	dpkg-deb --fsys-tarfile "$draft"/debs/linux-modules-*.deb |
		tar -x -C "$draft/debs" --wildcards "${MODULES[@]}"
	tree=$draft/debs/usr/lib/modules/$release
	find "$tree" -name '*.ko.xz' -exec xz -d {} +
	find "$tree" -name '*.ko' -printf '%P\n' | sed 's/\.ko$/.o/' >"$tree/modules.order"
	"$ROOT/qemu/boot-modules.sh" "$tree" "$draft/boot-modules"
	mv "$tree/vmlinuz" "$draft/bzImage"
	rm -rf "$draft/debs"
	mv "$draft" "$folder"
}

measure_ours() {
	"$ROOT/qemu/meter/run" --no-build --seed 1 --json "$folder/report" --cpus 2 --flavour normal \
		--fast "${fast_mib}M" --slow "${slow_mib}M" -- memos-workload free-dram >"$free.draft"
	mv "$free.draft" "$free"
}

mkdir -p "$CACHE"
exec 9>"$folder.lock"
flock 9
[[ -d $folder ]] || fetch >&2
[[ -f $free ]] || measure_ours
printf '%s\n' "$folder/bzImage" "$ARGUMENTS" "$(<"$free")"
